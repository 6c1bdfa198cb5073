# Simulate small inputs, and fit them with ordinal and metafor. To record them again, in this folder:
#     Rscript record.R
# The live tests call references() with another seed.

ordinal_fits <- function() {
  X <- matrix(round(rnorm(400), 2), ncol = 2)
  latent <- X %*% c(1, -0.5) + exp(X %*% c(0.3, -0.2)) * rlogis(200)
  y <- findInterval(latent, c(-1.5, -0.3, 0.5, 2))
  rows <- data.frame(y = factor(y, ordered = TRUE), a = X[, 1], b = X[, 2])
  told <- function(fit) {
    list(value = fit$logLik, mode = unname(coef(fit)), errors = unname(sqrt(diag(vcov(fit)))))
  }
  list(
    X = c(X), y = y,
    location = told(ordinal::clm(y ~ a + b, data = rows)),
    scale = told(ordinal::clm(y ~ a + b, scale = ~ a + b, data = rows))
  )
}

# Each site's log odds of no event, pooled by restricted maximum likelihood.
level_fit <- function() {
  sizes <- sample(150:600, 12)
  events <- rbinom(12, sizes, plogis(rnorm(12, -0.5, 0.5)))
  effects <- metafor::escalc("PLO", xi = sizes - events, ni = sizes)
  fit <- metafor::rma(effects$yi, effects$vi, method = "REML", control = list(threshold = 1e-10))
  first <- metafor::blup(fit)[1, ]
  list(
    sizes = sizes, events = events, mode = c(fit$b), errors = fit$se, variance = fit$tau2,
    first_mode = first$pred, first_error = first$se
  )
}

# Each site's logistic regression for no event, pooled with known variances between the sites.
# Every site has the same covariates, which are centred and have a variance of one. A site's level
# is taken where it is best known: at the mean of the covariates under the working weights.
slope_fit <- function() {
  X <- as.matrix(expand.grid(a = c(-1, 1), b = c(-1, 1)))
  variances <- c(0.2, 0.05, 0.05)
  sizes <- sample(60:200, 6)
  events <- sapply(sizes, function(size) {
    rbinom(4, size, plogis(cbind(1, X) %*% rnorm(3, c(-0.5, 0.6, -0.3), sqrt(variances))))
  })
  regress <- function(k, X) glm(cbind(sizes[k] - events[, k], events[, k]) ~ X, binomial)
  centres <- lapply(1:6, function(k) apply(X, 2, weighted.mean, regress(k, X)$weights))
  fits <- lapply(1:6, function(k) regress(k, sweep(X, 2, centres[[k]])))
  design <- do.call(rbind, lapply(centres, function(centre) rbind(c(1, centre), diag(3)[-1, ])))
  # The variances of the slopes are for covariates in standard units, under those same weights.
  spreads <- (1 - sapply(centres, identity)^2) %*% sizes / sum(sizes)
  rows <- data.frame(y = c(sapply(fits, coef)), term = factor(1:3), site = rep(1:6, each = 3))
  fit <- metafor::rma.mv(
    y, metafor::bldiag(lapply(fits, vcov)),
    mods = design, intercept = FALSE,
    random = ~ term | site, struct = "DIAG", tau2 = variances / c(1, spreads), data = rows
  )
  list(
    X = c(X), sizes = sizes, events = c(events), variances = variances,
    mode = c(fit$b), covariance = c(vcov(fit))
  )
}

references <- function(seed) {
  set.seed(seed)
  list(clm = ordinal_fits(), rma = level_fit(), rma_mv = slope_fit())
}

if (sys.nframe() == 0) jsonlite::write_json(references(1), "references.json", digits = I(10))
