# The tasks for the hierarchical model. See serve.R.

# Each search ends with the gradient and the factorised exact Hessian that convergence is judged by.
by_nlminb <- function(job, scale) {
  model <- MakeADFun(job$data, job$start, DLL = "hierarchical", silent = TRUE)
  control <- list(iter.max = 2000, eval.max = 4000, rel.tol = 1e-13, sing.tol = 1e-20)
  at <- suppressWarnings(nlminb(model$par, model$fn, model$gr, scale = scale, control = control))$par
  list(model = model, at = at, gradient = model$gr(at), hessian = model$he(at))
}

by_lbfgs <- function(job) {
  model <- MakeADFun(job$data, job$start, DLL = "hierarchical", silent = TRUE)
  control <- list(maxit = 5000, factr = 0, pgtol = 1e-4, lmm = 20, parscale = 1 / job$scale)
  at <- optim(model$par, model$fn, model$gr, method = "L-BFGS-B", control = control)$par
  list(model = model, at = at, gradient = model$gr(at), hessian = model$he(at))
}

# TMB's own sparse Newton search, which it runs on whatever is declared random.
by_newton <- function(job) {
  model <- MakeADFun(job$data, job$start,
    random = names(job$start)[lengths(job$start) > 0], DLL = "hierarchical", silent = TRUE,
    inner.control = list(maxit = 1000, grad.tol = 1e-4)
  )
  model$fn()
  at <- model$env$last.par
  list(
    model = model, at = at, gradient = model$env$f(at, order = 1),
    hessian = model$env$spHess(at, random = TRUE)
  )
}

# The standard errors of each year's log biomass. These are sdreport's, without its second Hessian.
errors <- function(job, at, factor) {
  reporter <- MakeADFun(job$data, job$start, ADreport = TRUE, DLL = "hierarchical", silent = TRUE)
  sqrt(colSums(backsolve(as.matrix(factor), t(reporter$gr(at)), transpose = TRUE)^2))
}

timed <- function(jobs, options) {
  gc()
  lapply(jobs, function(job) {
    began <- cpu()
    found <- switch(options$method,
      nlminb = by_nlminb(job, 1),
      scaled = by_nlminb(job, job$scale),
      lbfgs = by_lbfgs(job),
      newton = by_newton(job)
    )
    factor <- tryCatch(suppressWarnings(Matrix::chol(found$hessian)), error = function(e) NULL)
    converged <- !is.null(factor) && isTRUE(max(abs(found$gradient)) < 1e-3)
    searched <- cpu() - began
    se <- if (converged) errors(job, found$at, factor)[job$data$begins[-1]] else 0
    seconds <- cpu() - began
    last <- found$model$report(found$at)$last
    list(converged = converged, last = last, se = unname(se), searched = searched, seconds = seconds)
  })
}
