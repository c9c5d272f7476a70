# R's family objects, as the name and link that the command line takes.

as_family <- function(family) {
  if (is.function(family)) family <- tryCatch(family(), error = function(error) family)
  if (is.null(family) || inherits(family, "funcreg_object")) return(family)
  if (is.character(family) && length(family) == 1) return(family)
  if (!inherits(family, "family")) {
    refuse("family must be a family object such as binomial(), or a name such as \"ordinal\".")
  }
  list(name = family_name(family), link = link_name(family))
}

# A family's own name rounds its parameter, so that is read from its variance.
family_name <- function(family) {
  name <- family$family
  if (name %in% c("gaussian", "binomial", "poisson", "Gamma", "inverse.gaussian")) return(name)
  if (!inherits(family, "extended.family")) {
    if (startsWith(name, "Negative Binomial(")) return(sprintf("negative_binomial(%.15g)", family$variance(1) - 1))
    if (startsWith(name, "Tweedie")) return(sprintf("tweedie(%.15g)", log2(family$variance(2))))
  }
  refuse("The family ", quoted(name), " is not supported. Use gaussian, binomial, poisson, Gamma, inverse.gaussian, ",
         "or a negative binomial or Tweedie family whose parameter is fixed.")
}

# By what the link computes, since its name is only a label.
link_name <- function(family) {
  means <- c(0.1, 0.5, 0.8)
  values <- family$linkfun(means)
  is_link <- function(expected) isTRUE(all.equal(values, expected, tolerance = 1e-10, check.attributes = FALSE))
  known <- c(identity = "identity", log = "log", logit = "logit", probit = "probit", cloglog = "cloglog",
             cauchit = "cauchy", sqrt = "sqrt", inverse = "inverse", "1/mu^2" = "inverse_squared")
  for (name in names(known)) {
    if (is_link(stats::make.link(name)$linkfun(means))) return(known[[name]])
  }
  power <- -log2(abs(values[2]))
  if (is_link(means^power)) return(sprintf("power(%.15g)", power))
  refuse("The link ", quoted(family$link), " is not supported. Use a power, or one of ", quoted(names(known)), ".")
}

is_binomial <- function(family) {
  identical(tolower(if (is.list(family)) family$name else family), "binomial")
}
