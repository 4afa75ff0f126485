import json
import logging

import click
import pytest
from click.testing import CliRunner

from regime_connectors.errors import InputError
from regime_stream.cli.options.monitoring import monitoring_options
from regime_stream.monitoring.logs import configure_logging
from tests.monitoring.samples import TOKEN


@click.command()
@monitoring_options
def command(monitoring):
    logging.getLogger("regime_stream.test").warning("a\x1b[2J\nb", extra={"symbol": "USD"})
    return monitoring


@pytest.fixture(autouse=True)
def restored_logging():
    handlers = logging.getLogger().handlers[:]
    yield
    configure_logging(level="notset")
    logging.getLogger().handlers = handlers
    logging.captureWarnings(False)


def run(*arguments, **environment):
    return CliRunner().invoke(
        command, arguments, env=environment, standalone_mode=False, catch_exceptions=False
    )


@pytest.mark.parametrize(
    ("text", "host"), [("8080", "127.0.0.1"), ("localhost:8080", "localhost"), ("[::1]:8080", "::1")]
)
def test_loopback_needs_no_token(text, host):
    settings = run("--http", text).return_value
    assert (settings.host, settings.port, settings.token) == (host, 8080, None)


@pytest.mark.parametrize("text", ["0.0.0.0:8080", "[::]:8080", "192.0.2.1:80", "box.example:80"])
def test_any_other_address_needs_one(text):
    with pytest.raises(InputError, match="needs a token"):
        run("--http", text)
    with pytest.raises(InputError, match="16 to 512"):
        run("--http", text, REGIME_STREAM_HTTP_TOKEN="short")
    assert run("--http", text, REGIME_STREAM_HTTP_TOKEN=TOKEN).return_value.token == TOKEN


@pytest.mark.parametrize("text", ["", ":8080", "70000", "web", "http://localhost:80", "-1"])
def test_a_bad_address_is_refused(text):
    with pytest.raises(InputError, match="is not PORT or HOST:PORT"):
        run(f"--http={text}")


def test_secrets_come_from_files_and_stay_out_of_text(tmp_path):
    token, hooks = tmp_path / "token", tmp_path / "hooks"
    token.write_text(f"{TOKEN}\n")
    hooks.write_text("https://a.example/secret\n\nhttps://b.example/secret\n")
    settings = run("--http", "0", "--http-token-file", str(token), "--webhook-file", str(hooks)).return_value
    assert (settings.token, len(settings.webhooks)) == (TOKEN, 2)
    assert TOKEN not in repr(settings) and "secret" not in repr(settings)
    with pytest.raises(InputError, match=r"^webhook 1 is not an http:// or https:// address$"):
        run(REGIME_STREAM_WEBHOOK="a.example/secret")


def test_a_log_line_is_one_line_in_either_form():
    assert run().stderr.endswith("Z warning: a\\x1b[2J\\nb\n")
    line = json.loads(run("--log-format", "json").stderr)
    assert line.pop("time").endswith("Z")
    assert line == {
        "level": "warning",
        "logger": "regime_stream.test",
        "message": "a\x1b[2J\nb",
        "symbol": "USD",
    }
    assert run("--log-level", "error").stderr == ""
