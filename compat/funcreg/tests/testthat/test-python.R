# The same numbers as direct.py, which calls Python itself.

test_that("a 3D array, an ordered factor and a missing value give Python's fit, also in a new session", {
  before <- list.files(tempdir())
  df <- 2
  expect_at_edge(expect_left_out(expect_message(
    fit <- funcreg(adhd ~ ns(age, df) + site + stage + img(scan), study, images = list(scan = scans),
                   family = binomial("probit"), method = ridge, seed = 3, n_jobs = 1, keep_data = FALSE),
    "stage is an ordered factor", class = "funcreg_message"
  )))
  expect_identical(list.files(tempdir()), before)
  expect_as_python(funcreg_maps(fit)$scan, "probit_map")
  expect_as_python(funcreg_maps(fit, "pattern")$scan, "probit_pattern")
  expect_equal(unname(which(!funcreg_maps(fit, "mask")$scan, arr.ind = TRUE)), cbind(6, 1, 2))
  expect_as_python(coef(fit), "probit_coef")
  expect_named(coef(fit), c("(Intercept)", "ns(age, df)1", "ns(age, df)2",
                            "siteeast", "stagemoderate", "stageadvanced"))
  expect_as_python(fitted(fit), "probit_fitted")
  expect_named(fitted(fit), as.character(1:60)[-3])
  expect_equal(fit$excluded$row, 3)
  expect_identical(nobs(fit), 59L)
  expect_output(print(fit), "59 rows, 1 left out")
  expect_output(print(summary(fit)), "adhd = case.*treatment contrasts")
  expect_refusal(funcreg_test(fit), "keep_data = TRUE")
  expect_refusal(predict(fit, study, kind = "link"), "does not take 'kind'")
  expect_refusal(predict(fit, study["age"], scans), "lacks 'site', 'stage'")

  new <- transform(study[c(6, 3, 1), ], stage = as.character(stage), site = relevel(site, "east"))
  files <- file.path(folder, c("fit.rds", "predicted.rds", "session.R"))
  saveRDS(list(fit = fit, new = new, more = scans[11:13, , , ]), files[1])
  expect_identical(readRDS(files[1])$fit, fit)
  writeLines(c(
    "library(funcreg); files <- commandArgs(TRUE); x <- readRDS(files[1])",
    "saveRDS(suppressWarnings(predict(x$fit, x$new, images = list(scan = x$more))), files[2])"
  ), files[3])
  expect_equal(system2(file.path(R.home("bin"), "Rscript"), c("-", shQuote(files[1:2])), stdin = files[3]), 0)
  predicted <- readRDS(files[2])
  expect_as_python(predicted, "probit_predicted")
  expect_identical(is.na(predicted), c("6" = FALSE, "3" = TRUE, "1" = FALSE))
})

test_that("a survival outcome and a file pattern give Python's fit and curves", {
  expect_at_edge(expect_left_out(fit <- suppressMessages(funcreg(
    Surv(months, died) ~ age + stage + strata(site) + img(scan), study,
    images = list(scan = file.path(folder, "{id}.nii")), method = ridge, n_jobs = 1
  ))))
  expect_as_python(funcreg_maps(fit)$scan, "cox_map")
  expect_as_python(coef(fit), "cox_coef")
  expect_named(coef(fit), c("age", "stagemoderate", "stageadvanced"))
  expect_as_python(predict(fit), "cox_fitted")
  expect_left_out(curves <- predict(fit, study[c(6, 3, 1), ], type = "survival", times = c(3, 9)))
  expect_as_python(curves, "cox_survival")
  expect_identical(dimnames(curves), list(c("6", "3", "1"), c("3", "9")))
})

test_that("successes and failures, with 4D images from the formula's environment, give Python's map", {
  series <- direct("series")
  expect_at_edge(
    fit <- funcreg(cbind(hits, trials - hits) ~ img(series), study, family = binomial, method = ridge, n_jobs = 1)
  )
  expect_as_python(funcreg_maps(fit)$series, "trials_map")
})

test_that("the analysis of an ordered outcome is Python's", {
  study$scan <- scans
  expect_at_edge(expect_left_out(
    analysis <- funcreg_analyze(grade ~ age + img(scan), study, n_permutations = 39, method = ridge, n_jobs = 1)
  ))
  expect_identical(analysis$verdict, readLines(file.path(folder, "verdict.txt"), encoding = "UTF-8"))
  expect_as_python(coef(analysis), "ordinal_coef")
  expect_named(coef(analysis), c("age", "mild|moderate", "moderate|advanced"))
  expect_as_python(fitted(analysis), "ordinal_fitted")
  expect_identical(colnames(fitted(analysis)), stages)
  expect_as_python(analysis$test$pvalue_maps$scan, "ordinal_pvalues")
  expect_as_python(as.matrix(analysis$accuracy$scores), "ordinal_scores")
  regions <- analysis$test$regions$scan
  expect_gt(nrow(regions), 0)
  expect_identical(analysis$test$statistic_maps$scan[regions$peak_index], regions$peak)

  path <- file.path(folder, "report.html")
  funcreg_report(analysis, path)
  expect_match(paste(readLines(path, warn = FALSE), collapse = ""), "grade ~ age + img(scan)", fixed = TRUE)
  expect_refusal(funcreg_report(analysis, path), "overwrite = TRUE")
})
