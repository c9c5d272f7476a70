"""Small simulated studies with the faults of real ones, for measuring a test's level and power.

Each takes a random generator and an effect, and gives a formula, a table, images and the column of
independent units, if there is one. At effect 0 the null hypothesis is true.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage, special

CONFOUNDED = np.pad(np.ones((3, 3)), ((1, 4), (1, 4)))  # where a covariate shapes the image
ACTIVE = CONFOUNDED[::-1, ::-1]  # where the image acts on the outcome


class Design(NamedTuple):
    formula: str
    table: pd.DataFrame
    images: np.ndarray
    groups: str | None = None
    family: str = "gaussian"


def noise(rng, n, side=8):
    fields = ndimage.gaussian_filter(rng.standard_normal((n, side, side)), (0, 0.7, 0.7), mode="wrap")
    return fields / fields.std()


def unit(values):
    values = np.asarray(values, float)
    return (values - values.mean()) / values.std()


def signal(images):
    return unit(np.tensordot(images, ACTIVE, 2))


def patch(values, where=CONFOUNDED):
    return np.asarray(values, float)[:, None, None] * where


def _through(rng, effect, name, covariate, cause):
    images, cause = noise(rng, len(cause)), unit(cause)
    y = cause + effect * signal(images) + rng.standard_normal(len(cause))
    return Design(f"y ~ {name} + img(x)", pd.DataFrame({name: covariate, "y": y}), images + patch(cause))


# A scalar outcome


def straight_age(rng, effect=0.0):
    age = rng.uniform(6, 40, 150)
    return _through(rng, effect, "age", age, age)


def curved_age(rng, effect=0.0):
    """Growth levels off, in the image and in the outcome."""
    age = rng.uniform(6, 40, 150)
    return _through(rng, effect, "age", age, 1 - np.exp(-(age - 6) / 6))


def skewed_motion(rng, effect=0.0):
    """Motion acts through its logarithm."""
    motion = rng.lognormal(-2.4, 0.8, 150)
    return _through(rng, effect, "motion", motion, np.log(motion))


def noisy_motion(rng, effect=0.0):
    """Those who move have noisier images and noisier outcomes."""
    motion, images = rng.lognormal(-2.4, 0.8, 150), noise(rng, 150)
    spread = np.sqrt(motion / motion.mean())
    y = effect * signal(images) + spread * rng.standard_normal(150)
    return Design("y ~ motion + img(x)", pd.DataFrame({"motion": motion, "y": y}), patch(spread, 1) * images)


def noisy_site(rng, effect=0.0):
    """One site in five has twice the noise."""
    site, images = np.arange(150) % 5, noise(rng, 150)
    spread = np.where(site == 0, 2.0, 1.0)
    y = 0.3 * site + effect * signal(images) + spread * rng.standard_normal(150)
    table = pd.DataFrame({"site": [f"s{s}" for s in site], "y": y})
    return Design("y ~ site + img(x)", table, patch(spread, 1) * images + noise(rng, 5)[site])


def change_score(rng, effect=0.0):
    """The baseline is an offset, but the outcome regresses to the mean, and the image reflects the baseline."""
    base, images = rng.standard_normal(150), noise(rng, 150)
    y = 0.6 * base + effect * signal(images) + 0.8 * rng.standard_normal(150)
    return Design("y ~ offset(base) + img(x)", pd.DataFrame({"base": base, "y": y}), images + patch(base))


def stable_trait(rng, effect=0.0):
    """Two visits; a trait and an image that both hardly change between them."""
    person, own = np.arange(120) // 2, noise(rng, 60)
    y = (effect * signal(own) + rng.standard_normal(60))[person] + 0.35 * rng.standard_normal(120)
    table = pd.DataFrame(
        {"participant_id": [f"sub-{p}" for p in person], "age": rng.uniform(6, 40, 60)[person], "y": y}
    )
    return Design("y ~ age + img(x)", table, 0.95 * own[person] + 0.32 * noise(rng, 120), "participant_id")


def site_prevalence(rng):
    """For `evaluate(cv="site")`: the image shows only the site, and the sites differ in prevalence."""
    site = np.arange(150) % 6
    table = pd.DataFrame({"site": [f"s{s}" for s in site], "y": rng.binomial(1, np.linspace(0.25, 0.75, 6)[site])})
    return Design("y ~ img(x)", table, noise(rng, 150) + 0.7 * noise(rng, 6)[site], family="binomial")


def rare_outcome(rng, effect=0.0):
    age, images = rng.standard_normal(150), noise(rng, 150)
    while (y := rng.binomial(1, special.expit(-2.8 + age + effect * signal(images)))).sum() < 6:
        pass
    return Design("y ~ age + img(x)", pd.DataFrame({"age": age, "y": y}), images + patch(age), family="binomial")


def sparse_lesions(rng, effect=0.0):
    """Binary images, about 7% ones, and a skewed outcome."""
    age, images = rng.standard_normal(150), 1.0 * (noise(rng, 150) > 1.5)
    y = 0.5 * age + effect * signal(images) + rng.exponential(1, 150)
    return Design("y ~ age + img(x)", pd.DataFrame({"age": age, "y": y}), images)


def rare_lesions(rng, effect=0.0):
    """Sparse lesions that grow commoner with age, and a class of about 7% that does too."""
    age = rng.standard_normal(150)
    images = 1.0 * (noise(rng, 150) + patch(0.25 * age, 1) > 1.6)
    while (y := rng.binomial(1, special.expit(-2.9 + 0.8 * age + effect * signal(images)))).sum() < 6:
        pass
    return Design("y ~ age + img(x)", pd.DataFrame({"age": age, "y": y}), images, family="binomial")


def uneven_families(rng, effect=0.0):
    """Forty families of one to a dozen, who share their looks and their outcome, and some of whom are noisier."""
    family = np.repeat(np.arange(40), np.minimum(rng.geometric(0.28, 40), 12))
    size, spread = len(family), rng.lognormal(0, 0.35, 40)[family]
    age = rng.uniform(6, 40, size)
    images = patch(spread, 1) * (0.8 * noise(rng, 40)[family] + 0.6 * noise(rng, size))
    errors = spread * (0.8 * rng.standard_normal(40)[family] + 0.6 * rng.standard_normal(size))
    table = pd.DataFrame({"family": family, "age": age, "y": unit(age) + effect * signal(images) + errors})
    return Design("y ~ age + img(x)", table, images + patch(unit(age)), "family")


def counts_by_sex(rng, effect=0.0):
    """Overdispersed counts, and a growth spurt that comes earlier in girls."""
    age, girl, images = rng.uniform(6, 20, 150), np.arange(150) % 2, noise(rng, 150)
    growth = unit(special.expit((age - 14 + 3 * girl) / 1.5))
    y = rng.poisson(rng.gamma(2, np.exp(1 + 0.6 * growth + effect * signal(images)) / 2))
    table = pd.DataFrame({"age": age, "sex": np.where(girl, "F", "M"), "y": y})
    return Design("y ~ age * sex + img(x)", table, images + patch(growth), family="poisson")


def blocked_runs(rng, effect=0.0):
    """Twelve runs of fMRI, each with four blocks of six volumes in two conditions, and noise that drifts."""
    y = np.repeat(np.concatenate([rng.permutation(4) % 2 for _ in range(12)]), 6)
    images = noise(rng, len(y)).reshape(12, 24, 8, 8)
    for volume in range(1, 24):
        images[:, volume] = 0.5 * images[:, volume - 1] + 0.87 * images[:, volume]
    table = pd.DataFrame({"run": np.arange(len(y)) // 24, "y": y})
    return Design("y ~ img(x)", table, images.reshape(-1, 8, 8) + patch(effect * y, ACTIVE), "run", "binomial")


def own_courses(rng, effect=0.0):
    """Four visits of 15 people, whose images and outcomes change at rates of their own."""
    person, years = np.arange(60) // 4, np.arange(60) % 4 - 1.5
    images = noise(rng, 15)[person] + 0.5 * patch(years, 1) * noise(rng, 15)[person] + 0.5 * noise(rng, 60)
    y = years * rng.normal(0, 0.5, 15)[person] + effect * signal(images) + 0.5 * rng.standard_normal(60)
    return Design("y ~ img(x)", pd.DataFrame({"subject": person, "y": y}), images, "subject")


def runs_in_formula(rng, effect=0.0):
    return blocked_runs(rng, effect)._replace(formula="y ~ C(run) + img(x)")


# An image as the response; the last term is the one to test


def noisy_patients(rng, effect=0.0, ratio=2.0):
    """Twenty patients, whose images vary more than those of eighty controls."""
    patient = np.arange(100) < 20
    images = noise(rng, 100) * patch(np.where(patient, ratio, 1), 1) + patch(effect * patient)
    return Design(
        "img(x) ~ age + patient", pd.DataFrame({"age": rng.standard_normal(100), "patient": 1 * patient}), images
    )


def yearly_visits(rng, effect=0.0):
    """Two visits a year apart, so that age varies a little within people and much between them."""
    person = np.arange(100) // 2
    age = rng.uniform(8, 40, 50)[person] + np.arange(100) % 2
    images = 0.84 * noise(rng, 50)[person] + 0.55 * noise(rng, 100) + patch(effect * unit(age))
    return Design(
        "img(x) ~ age",
        pd.DataFrame({"participant_id": [f"sub-{p}" for p in person], "age": age}),
        images,
        "participant_id",
    )


def one_sample(rng, effect=0.0):
    """Twenty contrast maps, some much noisier than others."""
    images = patch(rng.lognormal(0, 0.4, 20), 1) * noise(rng, 20) + effect * CONFOUNDED
    return Design("img(x) ~ 1", pd.DataFrame(index=range(20)), images)


def lesioned_patients(rng, effect=0.0, family="binomial"):
    """Binary images, about 10% ones and more with age, and a group of 30 in 150."""
    age, patient = rng.standard_normal(150), np.arange(150) < 30
    images = 1.0 * (noise(rng, 150) + patch(0.2 * age, 1) + patch(effect * patient) > 1.3)
    return Design("img(x) ~ age + patient", pd.DataFrame({"age": age, "patient": 1 * patient}), images, family=family)


def lesions_as_numbers(rng, effect=0.0):
    """The same, fitted by least squares as many tools would."""
    return lesioned_patients(rng, effect, "gaussian")


def lesions_at_visits(rng, effect=0.0):
    """Binary images that persist over one to four visits of 70 people, of whom 18 are patients."""
    person = np.repeat(np.arange(70), rng.integers(1, 5, 70))
    fields = 0.9 * noise(rng, 70)[person] + 0.44 * noise(rng, len(person)) + patch(effect * (person < 18))
    table = pd.DataFrame({"subject": person, "patient": 1 * (person < 18)})
    return Design("img(x) ~ patient", table, 1.0 * (fields > 1.1), "subject", "binomial")


def noisy_counts(rng, effect=0.0):
    """Counts of equal means, which are overdispersed in 25 patients and not in 75 controls."""
    patient = np.arange(100) < 25
    frailty = np.where(patient[:, None, None], np.exp(0.4 * noise(rng, 100) - 0.08), 1)
    images = rng.poisson(10 * frailty * np.exp(patch(effect * patient)))
    return Design("img(x) ~ patient", pd.DataFrame({"patient": 1 * patient}), images, family="poisson")


def noisy_sites(rng, effect=0.0, sizes=(15, 25, 60)):
    """A factor whose smallest level is the noisiest, tested as a whole."""
    site = np.repeat(np.arange(len(sizes)), sizes)
    images = patch(np.linspace(2, 1, len(sizes))[site], 1) * noise(rng, len(site)) + patch(effect * (site == 1))
    table = pd.DataFrame({"age": rng.standard_normal(len(site)), "site": [f"s{s}" for s in site]})
    return Design("img(x) ~ age + site", table, images)


def seven_sites(rng, effect=0.0):
    return noisy_sites(rng, effect, (10, 15, 15, 20, 20, 30, 40))


def patchy_coverage(rng, effect=0.0):
    """Noisy patients, a third of whom lack the last rows of the image, and values missing at random."""
    design = noisy_patients(rng, effect)
    design.images[:7, -3:] = np.nan
    design.images[rng.random(100) < 0.1, :, 0] = np.nan
    return design


def uneven_visits(rng, effect=0.0):
    """One to five visits of 40 people, each with a level and a slope of their own."""
    visits = rng.integers(1, 6, 40)
    person, years = np.repeat(np.arange(40), visits), np.concatenate([np.arange(count) for count in visits])
    own = 2 * noise(rng, 40)[person] + 0.3 * patch(years, 1) * noise(rng, 40)[person]
    images = own + noise(rng, len(person)) + patch(effect * years)
    return Design("img(x) ~ years + (1 | subject)", pd.DataFrame({"subject": person, "years": years}), images)


def skewed_sample(rng, effect=0.0):
    """Thirty images whose values have a mean of zero and a skewness of 1.3."""
    images = (np.exp(0.4 * noise(rng, 30)) - np.exp(0.08)) / 0.45 - effect * CONFOUNDED
    return Design("img(x) ~ 1", pd.DataFrame(index=range(30)), images)


def skewed_visits(rng, effect=0.0):
    """Three visits of 40 people at growing intervals, with skewed noise and very different levels."""
    person, years = np.repeat(np.arange(40), 3), np.tile([0, 1, 4], 40)
    images = 2 * noise(rng, 40)[person] + _skewed_noise(rng, 120) + patch(effect * years)
    return Design("img(x) ~ years + (1 | subject)", pd.DataFrame({"subject": person, "years": years}), images)


def fast_decliners(rng, effect=0.0):
    """As `skewed_visits`, and each person has a slope of their own. Those are skewed too, about a mean of zero."""
    design = skewed_visits(rng, effect)
    slopes = 0.3 * _skewed_noise(rng, 40)[design.table.subject]
    return design._replace(images=design.images + patch(design.table.years, 1) * slopes)


def _skewed_noise(rng, n):
    """With a mean of zero, an SD of 1 and a skewness of 2.3."""
    return (np.exp(0.6 * noise(rng, n)) - np.exp(0.18)) / 0.79
