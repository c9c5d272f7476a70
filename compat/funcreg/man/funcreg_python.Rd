\name{funcreg_python}
\alias{funcreg_python}
\title{Find the Python Package}
\description{
Uses the Python that \code{options(funcreg.python = )} names, or else the environment variable \env{FUNCREG_PYTHON}.
Without either, it takes the first of \command{funcreg}, \command{python3} and \command{python} on the \env{PATH} that
has the package.
}
\usage{funcreg_python()}
\value{The program and its first arguments, or an error of class \code{funcreg_python_error}.}
