# Every call from Python passes through guarded(), which leaves the session as it found it.

# Returns a function that restores what a fit is liable to change.
remember_session <- function() {
  seed <- get0(".Random.seed", globalenv(), inherits = FALSE)
  kinds <- RNGkind()
  settings <- options()
  path <- search()
  namespaces <- loadedNamespaces()
  function() {
    for (name in setdiff(search(), path)) {
      suppressWarnings(detach(name, character.only = TRUE, force = TRUE))
    }
    # A namespace stays loaded once used, and may depend on the options that it set on loading.
    if (all(loadedNamespaces() %in% namespaces)) {
      settings[setdiff(names(options()), names(settings))] <- list(NULL)
    }
    now <- options()
    options(settings[Filter(function(key) !identical(settings[[key]], now[[key]]), names(settings))])
    suppressWarnings(RNGkind(kinds[1], kinds[2], kinds[3]))
    if (is.null(seed)) {
      rm(".Random.seed", envir = globalenv())
    } else {
      assign(".Random.seed", seed, envir = globalenv())
    }
  }
}

# The package whose absence caused an error, if that was the cause.
absent_package <- function(error) {
  if (inherits(error, "packageNotFoundError")) {
    return(error$package)
  }
  text <- conditionMessage(error)
  regmatches(text, regexec("loading required package \\((.+)\\) failed", text))[[1]][-1]
}

guarded <- function(name, arguments, packages, seed) {
  restore <- remember_session()
  discard <- file(nullfile(), "w")
  on.exit({
    restore()
    close(discard)
  })
  options(try.outFile = discard) # Failures go back to Python, not to the console.
  reply <- list(value = NULL, error = NULL, missing = character(), warnings = character())
  run <- function() {
    reply$missing <<- packages[!nzchar(vapply(packages, function(p) system.file(package = p), ""))]
    if (length(reply$missing)) {
      return(NULL)
    }
    for (package in packages) library(package, character.only = TRUE)
    set.seed(seed, kind = "default", normal.kind = "default", sample.kind = "default")
    do.call(get(name), arguments)
  }
  value <- tryCatch(
    withCallingHandlers(
      run(),
      warning = function(condition) {
        reply$warnings <<- union(reply$warnings, conditionMessage(condition))
        tryInvokeRestart("muffleWarning")
      },
      message = function(condition) tryInvokeRestart("muffleMessage")
    ),
    error = function(condition) {
      reply$error <<- conditionMessage(condition)
      reply$missing <<- absent_package(condition)
      NULL
    }
  )
  reply["value"] <- list(value)
  reply
}

# An environment with the definitions in some R code, and the user's session behind them.
evaluate_source <- function(code, parent = globalenv()) {
  definitions <- new.env(parent = parent)
  eval(parse(text = code, keep.source = FALSE), definitions)
  definitions
}

# Run R code and return its last value.
evaluate <- function(code, ...) {
  eval(parse(text = code, keep.source = FALSE), list2env(list(...), parent = globalenv()))
}
