# Run R's MuSCI() unchanged, and keep its penalties and some of its local variables.

capture_musci <- function(train, test, arguments, code) {
  penalties <- list()
  hooks <- new.env(parent = globalenv())
  hooks$cv.glmnet <- function(...) {
    fit <- glmnet::cv.glmnet(...)
    penalties[[length(penalties) + 1]] <<- list(
      lambda_min = fit$lambda.min, lambda_1se = fit$lambda.1se
    )
    fit
  }
  if (is.null(code)) {
    # Copies of the package's functions, so that its namespace is not touched.
    definitions <- new.env(parent = hooks)
    for (name in ls(asNamespace("MuSCI"))) {
      definitions[[name]] <- get(name, asNamespace("MuSCI"))
      if (is.function(definitions[[name]])) environment(definitions[[name]]) <- definitions
    }
  } else {
    definitions <- evaluate_source(code, hooks)
  }
  subject <- definitions$MuSCI
  if (!is.function(subject)) stop("the source defines no function MuSCI. Give the file R/MuSCI.R.")
  frame <- NULL
  hooks$.keep_frame <- function() frame <<- parent.frame()
  body(subject) <- call("{", quote(.keep_frame()), body(subject))

  # Names become syntactic, as read.csv() would make them; the function pastes them into formulas.
  safe <- stats::setNames(make.names(names(train), unique = TRUE), names(train))
  as_table <- function(columns) stats::setNames(as.data.frame(columns), safe[names(columns)])
  for (key in c("Y.name", "T.name")) arguments[[key]] <- safe[[arguments[[key]]]]
  for (key in c("ps.Library", "m.Library")) arguments[[key]] <- unlist(arguments[[key]])
  returned <- do.call(subject, c(list(as_table(train), as_table(test)), arguments))

  inner <- function(name) {
    if (!exists(name, frame, inherits = FALSE)) {
      stop("this MuSCI() has no variable ", name, ". The check is written for version 1.2.")
    }
    frame[[name]]
  }
  thresholds <- c(
    pool = "rhat_pool", target = "rhat_tgSt", sources = "rhat_ntgt", fed1 = "rhat_fed1",
    fed2 = "rhat_fed2", fed3 = "rhat_fed3", equal = "rhat_eqwt"
  )
  list(
    first_fold_rows = as.numeric(rownames(inner("D1"))) - 1, cv_glmnet = penalties,
    target_eta = inner("eta_s1"), target_scores_second_fold = inner("CFS2_s1"),
    omega = inner("omega"), thresholds = lapply(thresholds, inner), returned = returned
  )
}
