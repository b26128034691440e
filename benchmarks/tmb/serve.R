# Loads a template and the tasks beside it, and answers one JSON request a line. See __init__.py.
suppressMessages({
  library(TMB)
  library(jsonlite)
})
cpu <- function() sum(proc.time()[c("user.self", "sys.self")])
answer <- function(x) {
  cat("\nANSWER ", toJSON(x, auto_unbox = TRUE, digits = NA, na = "null"), "\n", sep = "")
  flush(stdout())
}

stem <- commandArgs(TRUE)
source(paste0(stem, ".R"))
for (name in sub(".cpp", "", Sys.glob(paste0(basename(stem), c(".cpp", "_reused.cpp"))), fixed = TRUE)) {
  template <- paste0(name, ".cpp")
  record <- paste0(name, ".seconds")
  if (!file.exists(record) || file.mtime(record) < file.mtime(template)) {
    message("Compiling the TMB template (", name, ")...")
    took <- system.time(compile(template, "-O2", framework = "TMBad", safebounds = FALSE))
    writeLines(format(sum(took[c("user.child", "sys.child")])), record)
  }
  dyn.load(dynlib(name))
}
answer(list(
  version = format(packageVersion("TMB")),
  compile = as.numeric(readLines(paste0(basename(stem), ".seconds")))
))

input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  request <- fromJSON(line, simplifyDataFrame = FALSE)
  jobs <- lapply(request$jobs, function(job) {
    job$data <- lapply(job$data, function(x) x + 0) # TMB wants doubles
    job$start <- lapply(job$start, as.numeric)
    job
  })
  answer(get(request$task)(jobs, request$options))
}
