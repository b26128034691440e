# The tasks for the production model. See serve.R.
make <- function(job, library = "production", intern = FALSE, report = 0, tolerance = 1e-8) {
  inner <- if (intern) list(sparse = TRUE, trace = 0) else list(maxit = 1000, tol = tolerance)
  MakeADFun(c(job$data, report = report), job$start,
    map = sapply(unlist(job$fixed), function(name) factor(NA), simplify = FALSE),
    random = "x", DLL = library, silent = TRUE, intern = intern, inner.control = inner
  )
}

# As exact as TMB can be, with standard errors.
reference <- function(jobs, options) {
  lapply(jobs, function(job) {
    model <- make(job, report = 1, tolerance = 1e-11)
    at <- nlminb(model$par, model$fn, model$gr, control = list(iter.max = 999, eval.max = 999))$par
    for (i in 1:2) at <- at - solve(optimHess(at, model$fn, model$gr), drop(model$gr(at)))
    objective <- model$fn(at)
    errors <- sdreport(model, at)
    table <- rbind(summary(errors, "fixed"), summary(errors, "report"))
    by_name <- function(column) lapply(split(unname(table[, column]), rownames(table)), I)
    list(objective = objective, estimate = by_name(1), se = by_name(2))
  })
}

# CPU seconds up to the optimum, and then for the Hessian that convergence is judged by.
# With `reuse`, one tape serves every job, and making it is not counted.
timed <- function(jobs, options) {
  if (options$reuse) {
    model <- make(jobs[[1]], "production_reused", options$intern)
    blank <- model$env$last.par.best
  }
  gc()
  lapply(jobs, function(job) {
    began <- cpu()
    if (options$reuse) {
      for (name in c("catches", "log_index", "priors")) model$env$data[[name]] <- job$data[[name]]
      model$env$last.par.best <- blank
      model$env$value.best <- Inf
      start <- unlist(job$start[unique(names(model$par))])
    } else {
      model <- make(job, intern = options$intern)
      start <- model$par
    }
    found <- suppressWarnings(nlminb(start, model$fn, model$gr))
    searched <- cpu()
    gradient <- max(abs(model$gr(found$par)))
    hessian <- optimHess(found$par, model$fn, model$gr)
    definite <- all(is.finite(hessian)) && min(eigen(hessian, only.values = TRUE)$values) > 0
    list(
      objective = found$objective, gradient = gradient, definite = definite,
      log_K = unname(found$par[names(model$par) == "log_K"]),
      search = searched - began, total = cpu() - began
    )
  })
}
