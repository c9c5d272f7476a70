# What is sent to Python, without running it.

text_for <- function(formula, data = study) translate(formula, data)$text

recipe_for <- function(formula, data = study) {
  model <- translate(formula, data)
  list(needed = model$needed, computed = model$recipes)
}

new_rows <- function(recipe, data) new_table(recipe, as_rows(data, recipe$needed, emptyenv()))

test_that("terms are R's, and constants are filled in exactly", {
  few <- study[c("died", "age", "site")]
  few$x <- scans
  expect_identical(text_for(died ~ . + img(x), few), "died ~ age + site + img(x)")
  expect_identical(text_for(img(x) ~ site / age - 1 + (1 | id)), "img(x) ~ 0 + site + (1 | id) + site:age")
  expect_identical(text_for(hits / trials ~ img(x)), "I(hits/trials) ~ img(x)")
  third <- -1 / 3
  expect_identical(text_for(died ~ I(third^age) + img(x)), "died ~ I((-0.33333333333333331)^age) + img(x)")
})

test_that("a function of the user's is not taken for the usual one of its name", {
  log <- function(x) x + 1
  model <- translate(died ~ log(trials) + img(x), study)
  expect_identical(model$text, "died ~ `log(trials)` + img(x)")
  expect_identical(model$table$`log(trials)`, study$trials + 1)
})

test_that("a factor's own contrasts, and the session's, are kept", {
  contrasts(study$stage) <- contr.treatment(3, base = 2)
  expect_identical(text_for(died ~ stage + img(x), study), "died ~ C(stage, contr.treatment, base = 2) + img(x)")
  before <- options(contrasts = c("contr.sum", "contr.poly"))
  on.exit(options(before))
  expect_identical(text_for(died ~ site + img(x)), "died ~ C(site, contr.sum) + img(x)")
})

test_that("a Surv object is split, and other kinds of censoring are refused", {
  skip_if_not_installed("survival")
  outcome <- survival::Surv(study$months, study$died + 1)
  model <- translate(outcome ~ img(x), study)
  expect_identical(model$text, "Surv(time, event) ~ img(x)")
  expect_identical(model$table[c("time", "event")], list(time = study$months, event = study$died == 1))
  expect_refusal(translate(Surv(months, died, type = "left") ~ img(x), study), "right-censored")
})

test_that("new rows keep the training rows' codes, units and columns", {
  codes <- recipe_for(died ~ as.numeric(stage) + img(x))
  expect_identical(new_rows(codes, data.frame(stage = factor("advanced")))$`as.numeric(stage)`, 3)
  expect_refusal(new_rows(codes, data.frame(stage = "worse")), "new level 'worse'")
  study$wait <- as.difftime(study$months, units = "weeks")
  waits <- recipe_for(died ~ wait + img(x), study)
  expect_identical(new_rows(waits, data.frame(wait = as.difftime(14, units = "days")))$wait, 2)
  expect_refusal(new_rows(waits, data.frame(wait = 14)), "was difftime")
  study$pcs <- cbind(a = 1:60, b = 60:1)
  expect_refusal(new_rows(recipe_for(died ~ pcs + img(x), study), list(pcs = cbind(b = 1:2, a = 1:2))), "in that order")
})

test_that("a term that depends on other rows does not predict", {
  centred <- function(x) x - mean(x)
  for (formula in c(died ~ rank(months) + img(x), died ~ centred(months) + img(x), died ~ study$months + img(x))) {
    expect_refusal(new_rows(recipe_for(formula), study), "more than the row itself")
  }
})

test_that("columns get R's names by their values, or not at all", {
  model <- translate(died ~ site + img(x), study)
  east <- as.numeric(study$site == "east")
  expect_identical(design_names(model, 1:60, cbind(east, 1), c("b", "a")), c(a = "(Intercept)", b = "siteeast"))
  expect_warning(names <- design_names(model, 1:60, cbind(1, 1 - east), c("Intercept", "site[T.west]")),
                 "keep funcreg's names", class = "funcreg_warning")
  expect_identical(unname(names), c("(Intercept)", "site[T.west]"))
  values <- c("b[u]" = 1, "a[u]" = 2)
  expect_identical(renamed(values, c(a = "A", b = "B"), list("a[u]" = "a", "b[u]" = "b")), c("A[u]" = 2, "B[u]" = 1))
})

test_that("families keep their links and parameters", {
  expect_identical(as_family(Gamma()), list(name = "Gamma", link = "inverse"))
  expect_identical(as_family(binomial("cauchit"))$link, "cauchy")
  expect_identical(as_family(inverse.gaussian())$link, "inverse_squared")
  expect_identical(as_family(poisson(power(1 / 3)))$link, "power(0.333333333333333)")
  skip_if_not_installed("MASS")
  expect_identical(as_family(MASS::negative.binomial(4)), list(name = "negative_binomial(0.25)", link = "log"))
})
