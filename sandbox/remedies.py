"""What to tell an operator whose machine can't make a sandbox."""

from pathlib import Path

NO_SETUID = "keylease needs a bubblewrap that uses user namespaces, not a set-user-ID one."

_APPARMOR = """\
AppArmor restricts user namespaces on this system, as Ubuntu does from 23.10. Allow them for bubblewrap:

  sudo tee /etc/apparmor.d/bwrap <<'END'
  abi <abi/4.0>,
  profile bwrap {bwrap} flags=(unconfined) {{
    userns,
  }}
END
  sudo apparmor_parser --replace /etc/apparmor.d/bwrap"""

_SWITCHES = {"kernel.unprivileged_userns_clone": 1, "user.max_user_namespaces": 15000}


def after_bubblewrap_failed(bwrap: str, settings: Path = Path("/proc/sys")) -> str:
    def setting(name: str) -> str | None:
        try:
            return (settings / name.replace(".", "/")).read_text().strip()
        except OSError:
            return None

    off = [f"{name}={value}" for name, value in _SWITCHES.items() if setting(name) == "0"]
    if off:
        remedy = f"User namespaces are switched off. Switch them on: sudo sysctl -w {' '.join(off)}"
    elif setting("kernel.apparmor_restrict_unprivileged_userns") == "1":
        remedy = _APPARMOR.format(bwrap=bwrap)
    else:
        remedy = (
            "Its own message is above. If that is about namespaces or permission, note that a container "
            "usually forbids what it needs: there, use `keylease serve` as a sidecar."
        )
    return f"bubblewrap could not make the sandbox, so nothing was run. {remedy}"
