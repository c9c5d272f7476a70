library(testthat)
library(funcreg)

test_check("funcreg")
