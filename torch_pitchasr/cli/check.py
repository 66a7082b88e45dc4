from typing import Annotated

from typer import Exit, Option

from torch_pitchasr.cli import options


def check(
    device: options.Device = "auto",
    seconds: Annotated[
        float | None, Option(min=4, help="Of audio in a timed batch. [default: 32; on a GPU, 512]")
    ] = None,
) -> None:
    """Compare every kernel with its definition on your device, and try and time the main jobs."""
    from torch_pitchasr.data.shards import choose_device
    from torch_pitchasr.diagnostics import device_report
    from torch_pitchasr.diagnostics.workflows import workflow_rows
    from torch_pitchasr.evaluation.tables import markdown_table

    chosen = choose_device(device)
    print(device_report.versions(chosen), end="\n\n", flush=True)
    kernels = list(device_report.kernel_rows(chosen))
    print(markdown_table(["kernel", "error", ""], (row.cells for row in kernels)), flush=True)
    jobs = list(device_report.job_rows(chosen, seconds or (32 if chosen.type == "cpu" else 512)))
    speed = "x real time" + " / in a CUDA graph" * (chosen.type == "cuda")
    print(markdown_table(["job", speed, "error", ""], (row.cells for row in jobs)), flush=True)
    workflows = list(workflow_rows(chosen))
    print(markdown_table(["from audio to files", ""], (row.cells for row in workflows)))
    if failed := sum(not row.passed for row in kernels + jobs + workflows):
        print(f"{failed} failed. Please send us this report.")
        raise Exit(1)
    print("All agree.")
