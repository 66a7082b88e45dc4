"""What `pitchasr check` tries on a device."""
