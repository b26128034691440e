# The tasks for the length model. See serve.R.

converge <- function(model, job, search) {
  control <- list(iter.max = 2000, eval.max = 4000, rel.tol = 1e-13, sing.tol = 1e-20)
  scale <- if (search == "scaled") sqrt(pmax(abs(diag(model$he(model$par))), 1)) else 1
  hessian <- if (search == "newton") model$he
  at <- suppressWarnings(
    nlminb(model$par, model$fn, model$gr, hessian, scale = scale, control = control, lower = job$lower, upper = job$upper)
  )$par
  polish(model, at, job)
}

# CPU seconds to a checked minimum and the standard errors of SSB.
timed <- function(jobs, options) {
  gc()
  lapply(jobs, function(job) {
    make <- function(report) {
      data <- c(job$data, report = +report, atomic_growth = +options$atomic)
      MakeADFun(data, job$start, ADreport = report, DLL = "length", silent = TRUE)
    }
    began <- cpu()
    found <- converge(make(FALSE), job, options$search)
    searched <- cpu() - began
    reported <- with_errors(make(TRUE), found)
    c(reported, searched = searched, seconds = cpu() - began)
  })
}
