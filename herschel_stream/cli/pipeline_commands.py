"""The commands that run the agents."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from herschel_stream.cli import options

if TYPE_CHECKING:
    from herschel_stream.summary import Summary


def process(
    files: options.Files,
    out: options.Out,
    broker: options.MaybeBroker = None,
    calibration: options.Calibration = None,
    topology: options.Topology = None,
    set_: options.Set = None,
    pin: options.Pin = None,
    framing: options.Framing = "auto",
    prefix: options.Prefix = None,
) -> None:
    """Run the whole topology on files, and exit when all is done."""
    from streams.files import packet_files

    sources = packet_files(files, options.read_options(framing, prefix))

    from herschel_stream import batch, loops
    from herschel_stream.cli.display import progress
    from herschel_stream.settings import Settings

    settings = Settings(out, broker, calibration, topology, options.pairs("--set", set_), options.pins(pin))
    context = settings.context()
    with progress(lambda: f"{sum(file.bytes_read for file in sources) / 1e6:.1f} MB read"):
        summary = loops.run(batch.run_to_end(context, settings.kafka(), batch.file_records(context, sources)))
    conclude(summary)


def reprocess(
    store: options.Store,
    obsid: Annotated[int, Option(metavar="N", help="The observation.")],
    from_level: Annotated[str, Option(metavar="L", help="The stored level to start from: 0, 0.5, 1 or 2.")] = "0",
    calibration: options.Calibration = None,
    set_: options.Set = None,
    pin: options.Pin = None,
) -> None:
    """Make a new revision from a stored level."""
    from herschel_stream import reprocessing
    from herschel_stream.cli.display import progress
    from herschel_stream.summary import Summary

    parameters, pins = options.pairs("--set", set_), options.pins(pin)
    with progress(lambda: f"reprocessing {obsid}"):
        manifest = reprocessing.reprocess(
            store, obsid, from_level=from_level, calibration=calibration, parameters=parameters, pins=pins
        )
    conclude(Summary(store, [manifest]))


def conclude(summary: "Summary") -> None:
    """Flagged data is a job done. A calibration that cannot be used is not."""
    from herschel_stream.cli.display import print_summary
    from processing.common.flags import CALIBRATION_UNUSABLE
    from processing.errors import CalibrationError

    print_summary(summary)
    for entry in (entry for manifest in summary.observations for entry in manifest.quality):
        if entry.flag == CALIBRATION_UNUSABLE.name:
            raise CalibrationError(entry.message)
