"""A hook of ``mkdocs.yml`` that shows the docstrings' Sphinx roles as plain code."""

import re

_ROLE = re.compile(r":(?:attr|class|data|exc|func|meth|mod):<code>(?:~[\w.]+\.)?")


def on_page_content(html: str, **_: object) -> str:
    return _ROLE.sub("<code>", html)
