# Fit and predict with SuperLearner. Python keeps the fit as bytes, so no R object outlives a call.

# SuperLearner selects columns with subset(), and its wrappers fit Y ~ . with obsWeights, so a
# column with one of these names would stand in for the package's own variable.
safe_names <- function(columns) {
  taken <- c(
    "Y", "obsWeights", "object", "mm", "library", "lib", "index", "s", "whichScreen",
    "tempWhichScreen"
  )
  make.names(c(taken, columns), unique = TRUE)[-seq_along(taken)]
}

as_frame <- function(X, columns) stats::setNames(as.data.frame(X), columns)

# SuperLearner drops a failing wrapper and forgets why. This notes the error as it passes.
watched <- function(name, wrapper, log) {
  force(name)
  force(wrapper)
  force(log)
  function(...) {
    withCallingHandlers(wrapper(...), error = function(condition) log[[name]] <- condition)
  }
}

fit_ensemble <- function(X, y, weights, columns, learners, family, method, folds, code, fit_seed) {
  definitions <- evaluate_source(code)
  wrappers <- new.env(parent = definitions)
  log <- new.env(parent = emptyenv())
  learners <- lapply(learners, unlist)
  find <- function(name) {
    found <- get0(name, definitions, mode = "function")
    if (is.null(found)) {
      stop(
        "no function is named ", name, ". See SuperLearner::listWrappers(), or define it in ",
        "source=; a worker process cannot see this session's R workspace."
      )
    }
    found
  }
  for (name in unique(unlist(learners))) wrappers[[name]] <- watched(name, find(name), log)
  columns <- safe_names(columns)
  set.seed(fit_seed) # after the source, which may draw or seed
  fit <- tryCatch(
    SuperLearner::SuperLearner(
      Y = y, X = as_frame(X, columns), family = getExportedValue("stats", family)(),
      SL.library = learners, method = find(method), obsWeights = weights,
      cvControl = list(V = folds), env = wrappers
    ),
    error = identity
  )
  errors <- as.list(log)
  for (error in errors) if (length(absent_package(error))) stop(error)
  reasons <- vapply(errors, conditionMessage, "")
  if (inherits(fit, "error")) {
    stop(paste(c(conditionMessage(fit), sprintf("%s: %s", names(errors), reasons)), collapse = "; "))
  }

  failed <- as.logical(fit$errorsInCVLibrary) | as.logical(fit$errorsInLibrary)
  risk <- replace(fit$cvRisk, failed, NA)
  all_zero <- !any(fit$coef != 0, na.rm = TRUE)
  if (all_zero) fit$coef[] <- seq_along(risk) == which.min(risk)
  fit$env <- NULL
  kept <- list(
    fit = fit, X = as_frame(X, columns), y = y, namespaces = loadedNamespaces(),
    attached = .packages()
  )
  list(
    bytes = serialize(kept, NULL, xdr = FALSE), names = fit$libraryNames, weights = fit$coef,
    risk = risk, failed = failed, all_zero = all_zero, columns = columns,
    learner = fit$SL.library$library$predAlgorithm, reasons = as.list(reasons)
  )
}

predict_ensemble <- function(bytes, X, code, fit_seed) {
  kept <- unserialize(bytes)
  # In a fresh process, the methods that the fitted learners rely on are not registered yet.
  for (name in setdiff(kept$namespaces, loadedNamespaces())) requireNamespace(name, quietly = TRUE)
  # What a wrapper attached with library() was detached after the fit. Reversed, they mask as then.
  for (name in rev(setdiff(kept$attached, .packages()))) {
    require(name, character.only = TRUE, quietly = TRUE)
  }
  # Called from among the user's definitions, predict() finds the methods that they include.
  ensemble <- SuperLearner::predict.SuperLearner
  environment(ensemble) <- evaluate_source(code)
  set.seed(fit_seed)
  ensemble(kept$fit, as_frame(X, names(kept$X)), X = kept$X, Y = kept$y, onlySL = TRUE)$pred
}
