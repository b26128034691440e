# The tasks for the catch-at-age model. See serve.R.
UPDATED <- c("log_catch", "log_index", "fleet_counts", "survey_counts")

make <- function(job, library = "catch_at_age", report = 0, random = NULL) {
  MakeADFun(c(job$data, report = report), job$start, random = random, DLL = library, silent = TRUE)
}

# A search, and then Newton steps until the gradient passes the check that jaxfish applies.
converge <- function(model, start, options) {
  control <- list(iter.max = 2000, eval.max = 4000, rel.tol = options$tolerance, sing.tol = 1e-20)
  at <- suppressWarnings(switch(options$search,
    plain = nlminb(start, model$fn, model$gr, control = control)$par,
    newton = nlminb(start, model$fn, model$gr, model$he, control = control)$par,
    scaled = nlminb(start, model$fn, model$gr, scale = sqrt(abs(diag(model$he(start)))), control = control)$par,
    bfgs = optim(start, model$fn, model$gr, method = "BFGS", control = list(maxit = 2000, reltol = options$tolerance))$par
  ))
  for (step in 1:4) {
    gradient <- drop(model$gr(at))
    factor <- tryCatch(chol(model$he(at)), error = function(e) NULL)
    if (is.null(factor) || max(abs(gradient)) < 1e-3) break
    at <- at - backsolve(factor, backsolve(factor, gradient, transpose = TRUE))
  }
  list(at = at, gradient = max(abs(gradient)), definite = !is.null(factor), hessians = step)
}

reference <- function(jobs, options) {
  lapply(jobs, function(job) {
    model <- make(job, report = 1)
    at <- converge(model, model$par, list(search = "newton", tolerance = 1e-14))$at
    table <- summary(sdreport(model, at, model$he(at)))
    by_name <- function(column) lapply(split(unname(table[, column]), rownames(table)), I)
    list(objective = model$fn(at), estimate = by_name(1), se = by_name(2))
  })
}

# CPU seconds to a checked minimum. With `reuse`, one tape serves every job, and making it is not counted.
timed <- function(jobs, options) {
  if (options$reuse) {
    model <- make(jobs[[1]], "catch_at_age_reused")
    model$he(model$par)
  }
  gc()
  lapply(jobs, function(job) {
    began <- cpu()
    if (options$reuse) {
      for (name in UPDATED) model$env$data[[name]] <- job$data[[name]]
    } else {
      model <- make(job)
    }
    found <- converge(model, unlist(job$start[unique(names(model$par))]), options)
    took <- cpu() - began
    c(found[-1], objective = model$fn(found$at), log_R0 = unname(found$at[1]), total = took)
  })
}
