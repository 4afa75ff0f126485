"""What can be checked of the image, the compose file, the unit and the manifest without running them."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import click
import pytest
import yaml

from regime_stream.cli import main
from regime_stream.tracking.model_files import ModelFiles, model_path
from tests.support.programs import require_program
from tests.support.services import MODEL

PROJECT = Path(__file__).parents[2]
PROGRAM = "/opt/regime-stream/bin/regime-stream"


def parse(words, places):
    """The options that the real command line makes of the words, with paths moved to `places`."""
    for there, here in places.items():
        words = [word.replace(there, str(here)) for word in words]
    command = main.get_command(click.Context(main), words[0])
    return command.make_context(words[0], words[1:]).params


@pytest.fixture
def instructions(deploy):
    lines = (deploy / "Dockerfile").read_text().replace("\\\n", "").splitlines()
    return [tuple(line.split(" ", 1)) for line in lines if line and not line.startswith("#")]


def test_prepare_makes_private_secrets_and_keeps_them(deploy, compose):
    files = [deploy / secret["file"] for secret in compose["secrets"].values()]
    secrets = [file.read_text() for file in files]
    assert len(set(secrets)) == 4
    assert all(re.fullmatch("[0-9a-f]{48}", secret) for secret in secrets)
    assert (deploy / "secrets").stat().st_mode & 0o077 == 0
    subprocess.run([deploy / "prepare.sh"], check=True, capture_output=True)
    assert [file.read_text() for file in files] == secrets


def test_a_checkout_on_windows_keeps_the_scripts_line_ends(deploy):
    (deploy / ".gitattributes").write_bytes((PROJECT / ".gitattributes").read_bytes())
    script = deploy / "mosquitto" / "start.sh"
    git = [require_program("git"), "-C", deploy, "-c", "core.autocrlf=true"]
    for words in (["init"], ["add", script]):
        subprocess.run([*git, *words], check=True, capture_output=True)
    script.unlink()
    subprocess.run([*git, "checkout-index", "--all", "--force"], check=True)
    assert b"\r" not in script.read_bytes()


def test_the_image_has_all_that_the_wheel_is_built_from(instructions, deploy):
    settings = tomllib.loads((PROJECT / "pyproject.toml").read_text())
    needed = {"pyproject.toml", settings["project"]["readme"]}
    needed |= {
        Path(package).parts[0]
        for package in settings["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    }
    copies = [words for name, words in instructions if name == "COPY" and "--from" not in words]
    assert {source for words in copies for source in words.split()[:-1]} == needed
    assert (
        set(re.findall(r"^!(.*)", (deploy / "Dockerfile.dockerignore").read_text(), re.MULTILINE)) == needed
    )


def test_composed_commands_parse_and_open_ports_to_this_machine_only(deploy, compose):
    services = compose["services"]
    ours = {name: service for name, service in services.items() if "build" in service}
    options = {
        name: parse(service["command"], {"/models": deploy / "models"}) for name, service in ours.items()
    }
    assert options["regime-stream"]["state_dir"] == Path("state")
    assert services["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"].endswith(
        options["worker"]["broker"]
    )
    assert options["relay"]["name"] != options["regime-stream"]["name"]
    assert all(
        port.startswith("127.0.0.1:") for service in services.values() for port in service.get("ports", ())
    )


def test_compose_accepts_the_file(deploy):
    """`config` needs no engine."""
    command = [require_program("docker-compose", "docker")]
    if command[0].endswith("docker"):
        command.append("compose")
        if subprocess.run([*command, "version"], capture_output=True).returncode:
            require_program("docker-compose")
    done = subprocess.run(
        [*command, "-f", deploy / "compose.yaml", "--profile", "workers", "config"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert set(yaml.safe_load(done.stdout)["services"]) == {
        "mosquitto",
        "regime-stream",
        "kafka",
        "worker",
        "relay",
    }


def test_the_unit_starts_a_valid_command_with_its_settings_file(deploy):
    (line,) = re.findall(r"^ExecStart=(.*)", (deploy / "regime-stream.service").read_text(), re.MULTILINE)
    program, *words = shlex.split(line)
    options = parse(words, {"/etc/regime-stream": deploy, "%S": deploy})
    assert program == PROGRAM
    assert options["sources"] == ("mqtt://service@localhost:1883/ticks",)
    assert options["state_dir"] == deploy / "regime-stream"


def test_systemd_accepts_the_unit(deploy):
    unit = deploy / "regime-stream.service"
    unit.write_text(unit.read_text().replace(PROGRAM, sys.executable))
    done = subprocess.run(
        [require_program("systemd-analyze"), "verify", unit], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert unit.name not in done.stderr  # a misspelt key is only a warning


def test_the_manifest_runs_a_valid_worker_as_the_images_user(deploy, instructions):
    spec = yaml.safe_load((deploy / "kubernetes.yaml").read_text())["spec"]
    pod = spec["template"]["spec"]
    (worker,) = pod["containers"]
    (deploy / "kafka.properties").touch()
    options = parse(worker["args"], {"/data/models": deploy / "models", "/etc/regime-stream": deploy})
    mounts = {mount["name"]: mount["mountPath"] for mount in worker["volumeMounts"]}
    assert options["state_dir"].is_relative_to(mounts["state"])
    mounted = {mount["name"] for each in (worker, *pod["initContainers"]) for mount in each["volumeMounts"]}
    assert mounted == {volume["name"] for volume in pod["volumes"]}
    assert spec["selector"]["matchLabels"] == spec["template"]["metadata"]["labels"]
    user = pod["securityContext"]["runAsUser"]
    assert user != 0
    assert dict(instructions)["USER"] == f"{user}:{user}"


def test_the_manifests_recipe_brings_any_symbols_model_through_a_legal_key(deploy, tmp_path):
    manifest, symbols = (deploy / "kubernetes.yaml").read_text(), ["BTC/USD", "^GSPC", "EURUSD=X", "日経 225"]
    (models := tmp_path / "packed" / "models").mkdir(parents=True)
    for symbol in symbols:
        MODEL.save(model_path(models, symbol))
    packing = re.search(r"^# +python (.*)", manifest, re.MULTILINE)[1].split()
    subprocess.run([sys.executable, *packing], cwd=models.parent, check=True)
    key = re.search(r"create configmap .* --from-file=(.*)", manifest)[1]
    assert re.fullmatch(r"[-._a-zA-Z0-9]+", key) and (models.parent / key).is_file()

    (unpack,) = yaml.safe_load(manifest)["spec"]["template"]["spec"]["initContainers"]
    unpacking = [word.removeprefix("/") for word in unpack["command"][1:]]
    subprocess.run([sys.executable, *unpacking], cwd=tmp_path, check=True)
    assert list(map(ModelFiles(tmp_path / "data" / "models").get, symbols)) == [MODEL] * len(symbols)
