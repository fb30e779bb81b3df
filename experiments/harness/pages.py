"""Write measured tables in the docs, and read back where they came from.

A study's *section* is the text between the markers `<!-- name -->` and `<!-- /name -->` of a page. It ends with a
*stamp*, which gives the commit, the hardware and the command. A stamp that begins "Recorded in commit" was taken from
the history: it names the commit that put the figures in the docs, and may have notes before its last line.
"""

import re
import shutil

from experiments.harness.origin import Origin
from experiments.harness.study import StudyError
from jaxsde._support.files import atomic

STAMP = re.compile(
    r"^(?:Measured at|Recorded in) commit `(?P<commit>[0-9a-f]+)`"
    r"(?: with uncommitted changes \(fingerprint `(?P<uncommitted>[0-9a-f]+)`\))?"
    r" on (?P<hardware>.+)\.\n"
    r"(?:.+\n)*"
    r"To measure again: `.+`\.\n\Z",
    re.MULTILINE,
)


def stamp(study, origin):
    """Return the lines under a table that give its commit, its hardware and its command."""
    code = f"commit `{origin.commit}`"
    if origin.uncommitted:
        code += f" with uncommitted changes (fingerprint `{origin.uncommitted}`)"
    return f"Measured at {code} on {origin.hardware}.\nTo measure again: `{study.command}`."


def split_page(root, study):
    """Return the text of a study's page before its section, the section, and the text after it.

    Raises:
        StudyError: Unless the page has the study's markers, once each and in order.
    """
    page = root / "docs" / study.page
    text = page.read_text("utf-8") if page.exists() else ""
    opening = f"<!-- {study.section} -->\n"
    closing = f"<!-- /{study.section} -->"
    if text.count(opening) != 1 or text.count(closing) != 1 or text.index(closing) < text.index(opening):
        raise StudyError(f"Put the lines {opening.strip()} and {closing} in docs/{study.page}, once each.")
    start = text.index(opening) + len(opening)
    end = text.index(closing)
    return text[:start], text[start:end], text[end:]


def published_origin(root, study):
    """Return the `Origin` in the stamp of a study's section, or None if the section has no stamp."""
    _, section, _ = split_page(root, study)
    match = STAMP.search(section)
    return Origin(**match.groupdict()) if match else None


def publish(root, study, markdown, origin, figures):
    """Replace a study's section by `markdown` and a stamp, and copy the files `figures` to docs/images."""
    before, _, after = split_page(root, study)
    image_folder = root / "docs" / "images"
    for figure in figures:
        image_folder.mkdir(exist_ok=True)
        with atomic(image_folder / figure.name) as scratch:
            shutil.copyfile(figure, scratch)
    with atomic(root / "docs" / study.page) as scratch:
        scratch.write_text(f"{before}{markdown}\n\n{stamp(study, origin)}\n{after}", "utf-8")
