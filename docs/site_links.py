"""An MkDocs hook. Links are written for a clone, where a vignette is a script; in the site it is a page."""

import re


def for_site(markdown, is_vignette):
    if is_vignette:
        return re.sub(r"\]\((\w+)\.py\b", r"](\1.md", markdown).replace("](../docs/", "](../")
    return re.sub(r"\]\(\.\./(vignettes/\w+)\.py\b", r"](\1.md", markdown)


def on_page_markdown(markdown, *, page, **kwargs):
    return for_site(markdown, page.file.src_uri.startswith("vignettes/"))
