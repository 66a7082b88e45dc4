"""``python -m torch_pitchasr``, which is also how torchrun starts the command."""

from torch_pitchasr.cli import main

if __name__ == "__main__":
    main()
