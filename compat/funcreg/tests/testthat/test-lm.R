# Without a penalty, each voxel of a response image has lm()'s answer.

test_that("a formula that needs R's own functions has lm's names, coefficients and predictions", {
  study <- study[-3, ]
  scan <- scans[-3, , , ]
  study$pcs <- cbind(a = sin(1:59), b = cos(1:59))
  study$`seen on` <- as.Date("2020-01-01") + (1:59)^2
  study$hand <- rep_len(c("\u00e9 \"left\"", "right; `both`"), 59)
  contrasts(study$stage) <- contr.sum(3)
  motion <- (1:59 %% 7) / 7
  cube <- function(x) x^3
  right <- quote(poly(age, 2) + site * pcs + stage + `seen on` + hand + cube(motion) +
                   I(died > 0) + offset(log(trials)))
  fit <- funcreg(eval(bquote(img(scan) ~ .(right))), study, weights = months, method = "voxelwise", n_jobs = 1)
  voxel <- scan[, 2, 5, 3]
  expected <- lm(eval(bquote(voxel ~ .(right))), study, weights = months)
  expect_equal(vapply(coef(fit), function(map) map[2, 5, 3], 1), coef(expected), tolerance = 1e-8)
  expect_named(funcreg_maps(fit, "t"), names(coef(expected)))

  test <- funcreg_test(fit, 19, contrast = c(stage1 = 1, stage2 = -1))
  expect_identical(dim(test$pvalue_map), c(6L, 5L, 4L))
  expect_identical(sign(test$signed_map), sign(coef(fit)$stage1 - coef(fit)$stage2))

  new <- transform(study[c(9, 4), ], motion = c(0.3, 2), check.names = FALSE)
  new$pcs <- cbind(a = 1:2, b = 3:4)
  new$`seen on` <- as.Date("2021-01-01") + 1:2
  wanted <- suppressWarnings(predict(expected, new))
  rm(cube)
  expect_equal(predict(fit, new)[, 2, 5, 3], wanted, tolerance = 1e-8)
})
