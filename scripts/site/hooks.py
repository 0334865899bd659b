"""MkDocs hooks: the README as the home page, the flags of the commands, and typeset equations."""

import html
import re
from pathlib import Path

import click
from latex2mathml.converter import convert
from mkdocs.structure.files import File

from jaxgate.cli import commands, flags

ROOT = Path(__file__).parents[2]
FLAGS = "<!-- The site lists every flag here. -->"


def on_files(files, config):
    home = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    home = home.replace("](LICENSE)", "](LICENSE.txt)")
    files.append(File.generated(config, "index.md", content=home))
    files.append(File.generated(config, "LICENSE.txt", abs_src_path=str(ROOT / "LICENSE")))
    files.append(
        File.generated(config, "manual.css", abs_src_path=str(Path(__file__).with_name("manual.css")))
    )
    return files


def on_page_markdown(markdown, **_):
    if FLAGS not in markdown:
        return markdown
    return markdown.replace(FLAGS, "\n".join(map(_command_page, commands.jaxgate.commands.values())))


def _command_page(command):
    context = click.Context(command, info_name=f"jaxgate {command.name}")
    usage = " ".join([context.info_name, *command.collect_usage_pieces(context)])
    example = f"{context.info_name} {commands.EXAMPLES[command.name]}"
    lines = [f"## {context.info_name}", "", command.help, "", "```sh", usage, example, "```", ""]
    for title, records in flags.by_section(context).items():
        lines += [f"| {title} | Meaning |", "| --- | --- |"]
        lines += [f"| `{flag}` | {html.escape(meaning)} |" for flag, meaning in records]
        lines.append("")
    return "\n".join(lines)


def on_page_content(page_html, **_):
    """Browsers set MathML themselves, so the site needs no script or font from the network."""

    def typeset(match):
        display = "block" if match["tag"] == "div" else "inline"
        mathml = convert(html.unescape(match["latex"]), display=display)
        return f'<{match["tag"]} class="arithmatex">{mathml}</{match["tag"]}>'

    equation = r'<(?P<tag>div|span) class="arithmatex">\\[\[(](?P<latex>.*?)\\[\])]</(?P=tag)>'
    return re.sub(equation, typeset, page_html, flags=re.S)
