import pytest
import typer
from typer.testing import CliRunner

from qkdpost.commands.fields import given_fields, validated
from qkdpost.commands.imperfections import takes_imperfections
from qkdpost.common.errors import InputError
from qkdpost.common.site.imperfections import Imperfections


def _options(line):
    app, seen = typer.Typer(), {}
    app.command()(takes_imperfections(lambda **figures: seen.update(figures)))
    assert CliRunner().invoke(app, line).exit_code == 0
    return seen


def imperfections_of(options):
    return validated(Imperfections, given_fields(options))


def test_every_field_is_an_option():
    assert _options("").keys() == Imperfections.model_fields.keys()
    assert imperfections_of(_options("")) == Imperfections()
    found = imperfections_of(_options("--detectors 2 --intensities-low 0.4,0.1 --intensities-high 0.5,0.2"))
    assert found == Imperfections(detectors=2, intensities_low=(0.4, 0.1), intensities_high=(0.5, 0.2))


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("--efficiency-ratio 95", "--efficiency-ratio: it should be less than or equal to 1, not 95"),
        ("--source-ratio nan", "--source-ratio"),
        ("--detectors 3", "--detectors: it should be 2 or 4"),
        ("--intensities-low 0.4,0.1", "--intensities-low and --intensities-high go together"),
        ("--intensities-low a,b --intensities-high 1,2", "--intensities-low: .* not a"),
    ],
)
def test_a_fault_names_the_option(line, named):
    with pytest.raises(InputError, match=named):
        imperfections_of(_options(line))
