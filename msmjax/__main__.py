import gc
import os

from msmjax._cli import main


def run() -> None:
    # Collecting garbage during the imports, and again at exit, would take a third of a short run.
    gc.set_threshold(500_000)
    # The work has threads of its own, from which those of NumPy's BLAS would take the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        main(prog_name="msmjax")
    finally:
        gc.freeze()


if __name__ == "__main__":
    run()
