"""A summary as text, HTML, LaTeX or CSV. Names and labels stay text in each."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from causalregimes._results.display.report import Section

if TYPE_CHECKING:
    from statsmodels.iolib.table import SimpleTable

_WIDTH = 84
# Signs that the names of levels often hold, and that pdflatex does not know.
_SYMBOLS = "≤≥≠≈∞αβγδεζηθκλμνξπρστφχψωΓΔΘΛΠΣΦΨΩ"
_COMMANDS = (
    "leq geq neq approx infty alpha beta gamma delta varepsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau "
    "phi chi psi omega Gamma Delta Theta Lambda Pi Sigma Phi Psi Omega"
)
_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}"},
    **{char: f"$\\{name}$" for char, name in zip(_SYMBOLS, _COMMANDS.split(), strict=True)},
    "\N{MINUS SIGN}": "$-$",
}


class Summary:
    """What a fit found, with its caveats. Print it, show it in a notebook, or call one of the `as_` methods.

    Names and labels stay plain text in every format.

    Examples
    --------
    >>> import causalregimes as cr
    >>> sim = cr.datasets.start_stop()
    >>> summary = cr.fit(sim.formula, sim.data, **sim.options).summary()
    >>> "Mean of Y" in summary.as_latex()
    True
    """

    def __init__(
        self,
        title: str,
        facts: Mapping[str, str],
        table: pd.DataFrame,
        notes: Mapping[str, Sequence[str]],
        sections: Sequence[Section] = (),
        folded: Collection[str] = (),
        remarks: Sequence[str] = (),
    ) -> None:
        self._title, self._facts, self._table, self._sections = title, facts, table, sections
        self._folded, self._remarks = folded, remarks
        self._notes = {heading: lines for heading, lines in notes.items() if lines}

    def _coefficients(self) -> pd.DataFrame:
        if self._table.select_dtypes("number").empty:
            return self._table
        formats = [number, number, "{:.3f}".format, "{:.3f}".format, number, number, "{:.3f}".format]
        cells = [[show(value) for show, value in zip(formats, row, strict=False)] for row in self._table.to_numpy()]
        return pd.DataFrame(cells, self._table.index, self._table.columns)

    def _blocks(self) -> list[tuple[str, pd.DataFrame, Sequence[str]]]:
        """What a reader sees of each table: a heading, cells of text, and remarks."""
        shown = self._coefficients().drop(index=list(self._folded))
        blocks = [(section.heading, section.formatted(), section.remarks) for section in self._sections]
        return [*blocks, ("Coefficients" if blocks else "", shown, self._remarks)]

    @property
    def tables(self) -> "list[SimpleTable]":
        """The summary's tables, one by one.

        Returns
        -------
        list of statsmodels.iolib.table.SimpleTable
            The first holds the facts about the fit. The second holds every coefficient, with the time indicators.
            Any others hold the comparison of the regimes and the ratios, in the order in which they are printed.
        """
        facts = _simple_table([[value] for value in self._facts.values()], None, list(self._facts), {})
        return [facts, *map(_simple, [self._coefficients(), *(section.formatted() for section in self._sections)])]

    def as_text(self) -> str:
        """Writes the summary as plain text.

        Returns
        -------
        str
            The text that `print` shows.
        """
        blocks = [
            (heading, cells, _simple(cells).as_text().strip("\n").split("\n") if len(cells) else [], remarks)
            for heading, cells, remarks in self._blocks()
        ]
        width = max([_WIDTH, *(len(line) for _, _, table, _ in blocks for line in table)])
        indent = max(map(len, self._facts)) + 3
        lines = [self._title.center(width).rstrip(), "=" * width]
        for name, value in self._facts.items():
            lines += _wrapped(value, f"{name}:".ljust(indent), width)
        for heading, cells, table, remarks in (block for block in blocks if block[2] or block[3]):
            lines += ["=" * width, *_wrapped(heading, "", width)]
            if table:
                head, _, *body = (_widened(line, max(len(str(name)) for name in cells.index), width) for line in table)
                lines += [head, "-" * width, *body]
                if remarks:
                    lines.append("-" * width)
            lines += _wrapped(" ".join(remarks), "", width)
        lines.append("=" * width)
        for heading, notes in self._notes.items():
            lines.append(f"{heading}:")
            lines += [line for note in notes for line in _wrapped(note, "- ", width)]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Writes the summary as HTML.

        Returns
        -------
        str
            Tables and lists that can be placed in the body of a page.
        """

        def row(cells: Sequence[str], tag: str, align: str) -> str:
            first = f'<th style="text-align:left;white-space:nowrap">{html.escape(cells[0])}</th>'
            style = f"text-align:{align};padding-left:1.2em"
            rest = "".join(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>' for cell in cells[1:])
            return f"<tr>{first}{rest}</tr>"

        lines = ['<table class="simpletable">', f"<caption><strong>{html.escape(self._title)}</strong></caption>"]
        lines += [*(row(fact, "td", "left") for fact in self._facts.items()), "</table>"]
        for heading, cells, remarks in self._blocks():
            if heading:
                lines.append(f"<p><strong>{html.escape(heading)}</strong></p>")
            if len(cells):
                head, *body = _rows(cells)
                lines += ['<table class="simpletable" style="margin-top:1em">', row(head, "th", "right")]
                lines += [*(row(texts, "td", "right") for texts in body), "</table>"]
            if remarks:
                lines.append(f"<p>{html.escape(' '.join(remarks))}</p>")
        for heading, notes in self._notes.items():
            lines += [f"<p>{heading}:</p>", "<ul>", *(f"<li>{html.escape(note)}</li>" for note in notes), "</ul>"]
        return "\n".join(lines)

    def as_latex(self) -> str:
        """Writes the summary as LaTeX.

        Returns
        -------
        str
            Source for the body of a document that loads the booktabs package.
        """
        lines = [r"\begin{center}", rf"\textbf{{{latex(self._title)}}}\par\smallskip"]
        lines += [r"\begin{tabular}{lp{0.7\linewidth}}", r"\toprule"]
        lines += [*(latex_row(fact) for fact in self._facts.items()), r"\end{tabular}\par"]
        for heading, cells, remarks in self._blocks():
            if heading:
                lines.append(rf"\medskip\textbf{{{latex(heading)}}}\par\smallskip")
            if len(cells):
                head, *body = map(latex_row, _rows(cells))
                lines += [rf"\begin{{tabular}}{{l{'r' * cells.shape[1]}}}", r"\toprule", head, r"\midrule"]
                lines += [*body, r"\bottomrule", r"\end{tabular}\par"]
            if remarks:
                lines.append(rf"\smallskip{{\small {latex(' '.join(remarks))}\par}}")
        lines.append(r"\end{center}")
        for heading, notes in self._notes.items():
            lines += [f"{heading}:", r"\begin{itemize}", *(rf"\item {latex(note)}" for note in notes), r"\end{itemize}"]
        return "\n".join(lines)

    def as_csv(self) -> str:
        """Writes the summary as comma-separated values, for a spreadsheet.

        Returns
        -------
        str
            Every number is unrounded and has a cell of its own, and the time indicators are included. Text that a
            spreadsheet would run as a formula gets a leading apostrophe.
        """
        rows: list[Sequence[Any]] = [[self._title], *self._facts.items()]
        for section in self._sections:
            rows += [[section.heading], *_rows(section.table.astype(object).where(section.table.notna(), ""))]
            rows += [[remark] for remark in section.remarks]
        if self._sections:
            rows.append(["Coefficients"])
        rows += _rows(self._table)
        rows += [[heading, note] for heading, notes in self._notes.items() for note in notes]
        output = io.StringIO()
        safe = [[_inert(c) if isinstance(c, str) else c for c in row] for row in rows]
        csv.writer(output, lineterminator="\n").writerows(safe)
        return output.getvalue()

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()


def _rows(table: pd.DataFrame) -> list[list[Any]]:
    """The first holds the headings."""
    body = ([str(name), *cells] for name, cells in zip(table.index, table.to_numpy().tolist(), strict=True))
    return [["", *map(str, table.columns)], *body]


def _simple(cells: pd.DataFrame) -> Any:
    layout = {"data_aligns": "r", "header_align": "r", "colsep": "  ", "table_dec_above": "", "table_dec_below": ""}
    headers, stubs = list(map(str, cells.columns)), list(map(str, cells.index))
    return _simple_table(cells.to_numpy().tolist(), headers, stubs, {**layout, "colwidths": 9})


class _Escaping(str):
    """A `SimpleTable`'s pattern for a cell, which escapes what is put into it."""

    escape: Callable[[str], str]

    def __mod__(self, cell: Any) -> str:
        return str(self) % self.escape(str(cell[0]))


def _simple_table(cells: list[list[str]], headers: list[str] | None, stubs: list[str], layout: dict[str, Any]) -> Any:
    """The cells hold the text as it is, and each format escapes it in its own way."""
    from statsmodels.iolib.table import SimpleTable

    def patterns(escape: Callable[[str], str], heading: str, cell: str, **others: Any) -> dict[str, Any]:
        head, body = _Escaping(heading), _Escaping(cell)
        head.escape = body.escape = escape
        return {"header": head, "stub": head, "data_fmts": [body], **others}

    return SimpleTable(
        cells,
        headers,
        stubs,
        txt_fmt=layout,
        html_fmt=patterns(html.escape, "<th>%s</th>", "<td>%s</td>"),
        ltx_fmt=patterns(latex, r"\textbf{%s}", "%s", replacements={}),
        csv_fmt=patterns(_csv_cell, "%s", "%s", colwidths=0),
    )


def _inert(text: str) -> str:
    return re.sub(r"^(?=\s*[=+@-])", "'", text)


def _csv_cell(text: str) -> str:
    text = text if re.fullmatch(r"-([\d.]+(e[-+]\d+)?|inf)", text) else _inert(text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",\r\n]', text) else text


def latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in text)


def latex_row(cells: Sequence[str]) -> str:
    return " & ".join(map(latex, cells)) + r" \\"


def number(value: float) -> str:
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.3e}"


def _wrapped(text: str, head: str, width: int) -> list[str]:
    return textwrap.wrap(
        text,
        width,
        initial_indent=head,
        subsequent_indent=" " * len(head),
        break_on_hyphens=False,
        break_long_words=False,
    )


def _widened(line: str, at: int, width: int) -> str:
    return line[:at] + " " * (width - len(line)) + line[at:]
