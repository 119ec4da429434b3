import gc

from msmjax._cli import main


def run() -> None:
    # Collecting garbage during the imports, and again at exit, would take a third of a short run.
    gc.set_threshold(500_000)
    try:
        main(prog_name="msmjax")
    finally:
        gc.freeze()


if __name__ == "__main__":
    run()
