test_that("Python's errors arrive with their class, name rows as R does, and leave no files", {
  before <- list.files(tempdir())
  study$trials[7] <- 0
  error <- expect_refusal(funcreg(died ~ log(trials) + img(scans), study), "not a finite number in row 7[.]")
  expect_s3_class(error, "funcreg_error")
  expect_identical(list.files(tempdir()), before)
})

test_that("a Python that cannot be used gets one line that says how to name another", {
  marker <- file.path(tempdir(), "ran")
  before <- options(funcreg.python = paste("no such python; touch", marker))
  on.exit(options(before))
  error <- expect_error(funcreg(died ~ img(scans), study), "FUNCREG_PYTHON", class = "funcreg_python_error")
  expect_false(grepl("\n", conditionMessage(error)))
  expect_false(file.exists(marker))
})

test_that("input that could be misread is refused", {
  expect_refusal(funcreg(died ~ age^2 + img(scans), study), "I\\(age\\^2\\)")
  expect_refusal(funcreg(died ~ agee + img(scans), study), "Did you mean 'age'")
  expect_refusal(funcreg(died ~ log(img(scans)), study), "term of its own")
  expect_refusal(funcreg(died ~ age, study), "no image")
  expect_refusal(funcreg(died ~ img(scans), study, subset = age > 9), "no argument subset")
  expect_refusal(funcreg(died ~ img(scans), study, images = list(scan = scans)), "same names")
  expect_refusal(funcreg(died ~ img(x), study, aperm(scans, c(2, 3, 4, 1))), "aperm\\(x, c\\(4, 1, 2, 3\\)\\)")
  expect_refusal(funcreg(died ~ img(x), study, matrix(0, 60, 3, dimnames = list(60:1))), "another order")
  expect_refusal(funcreg(died ~ img(scans), study, cv = list(1:30, 31:60)), "fold label")
  expect_refusal(funcreg(cbind(hits, trials) ~ img(scans), study), "binomial")
  expect_refusal(funcreg(died ~ img(scans), study, family = quasipoisson()), "not supported")
  contrasts(study$stage) <- contr.poly(3)
  expect_refusal(funcreg(died ~ stage + img(scans), study), "contrasts of stage")
})

test_that("an array whose first and last axes both fit the table says which was taken", {
  expect_message(check_axes(c(60, 4, 60), 60, "x"), "first axis", class = "funcreg_message")
})
