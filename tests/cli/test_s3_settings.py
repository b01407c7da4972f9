"""How `up` and `gateway` are told to serve S3."""

import pytest

from fullrank.errors import SetupError
from fullrank_cli import launcher
from fullrank_cli.commands import servers
from fullrank_cli.settings import GATEWAY, resolve
from fullrank_cli.settings.commands import flags_of
from fullrank_gateway.settings import STORAGE_CLASSES, S3Settings
from tests.cli.inline import fullrank
from tests.cli.support import cause

CLASSES = {**STORAGE_CLASSES, "STANDARD_IA": "mds", "GLACIER": "msr-10-4"}


@pytest.fixture(params=["gateway", "up"])
def start(request, monkeypatch):
    """Return a function that gives the options that the command would start with."""
    seen = []

    def halt(directory, *, s3, **options):
        seen.append(s3)
        raise SetupError("Halted.")

    def halt_gateway(settings):
        halt(settings.data, s3=S3Settings(**{x: getattr(settings, x) for x in vars(S3Settings())}))

    monkeypatch.setattr(launcher, "LocalCluster", halt)
    monkeypatch.setattr("fullrank_gateway.server.running_gateway", halt_gateway)

    def options(*words, **env):
        assert "Halted" in cause(fullrank(request.param, *words, env=env))
        return seen.pop()

    return options


@pytest.fixture
def config(tmp_path):
    def write(text):
        (tmp_path / "fullrank.toml").write_text(text)
        return str(tmp_path / "fullrank.toml")

    return write


@pytest.mark.parametrize(
    ("words", "port", "may_move"),
    [
        ([], 9000, True),
        (["--port=0"], 0, True),
        (["--port=0", "--s3-port=9000"], 9000, False),
        (["--s3-port= OFF"], None, False),
    ],
)
def test_only_a_port_that_nobody_named_may_move(start, words, port, may_move):
    options = start(*words)
    assert (options.s3_port, options.s3_port_may_move) == (port, may_move)


def test_the_launchers_flags_carry_every_option_exactly(start):
    for options in (
        S3Settings(s3_port=0),
        S3Settings(s3_port=None, s3_domains=("a.test", "b.test"), storage_classes=CLASSES),
        S3Settings(s3_port=9, s3_port_may_move=True),
    ):
        assert start(*flags_of(options), FULLRANK_S3_PORT="1") == options


@pytest.mark.parametrize(
    "text",
    [
        'storage_classes = "STANDARD_IA=mds,GLACIER=msr-10-4"',
        'storage_classes = " standard-ia = RS ; Glacier = MSR-10-4, "',
        'storage_class = ["STANDARD_IA=mds", "GLACIER=msr-10-4"]',
        'storage_classes = {STANDARD_IA = "mds", GLACIER = "msr-10-4", SNOW = ""}',
        '[Storage-Classes]\n"Standard IA" = "mds"\nglacier = " msr-10-4"',
        '[gateway.storage_classes]\nSTANDARD_IA = "mds"\nGLACIER = "msr-10-4"',
    ],
)
def test_storage_classes_read_the_same_however_they_are_written(config, text):
    assert resolve(GATEWAY, config(text)).s3.storage_classes == CLASSES


def test_a_class_that_is_not_named_keeps_its_code(start):
    classes = start(FULLRANK_STORAGE_CLASSES="SNOW=Own-Mine").storage_classes
    assert classes == {**STORAGE_CLASSES, "SNOW": "own-mine"}


def test_a_domain_is_read_as_a_certificate_or_a_zone_file_has_it(start, config):
    path = config('s3_domains = ["*.S3.Example.com.", "s3.example.com", "store"]')
    assert start("--config", path).s3_domains == ("s3.example.com", "store")


@pytest.mark.parametrize(
    ("flag", "expected"),
    [
        ("--s3-port=", "not a port"),
        ("--s3-port=70000", "or off"),
        ("--s3-domain=", "empty"),
        ("--s3-domain=https://s3.example.com", "no scheme or port"),
        ("--s3-domain=s3.example.com:9000", "no scheme or port"),
        ("--s3-domain=10.0.0.1", "not a domain"),
        ("--storage-classes=GLACEIR=lrc", "'GLACEIR' is not one of S3's classes: STANDARD,"),
        ("--storage-classes=GLACIER", "GLACIER has no code"),
        ("--storage-classes=GLACIER=lrc,glacier=mds", "given twice"),
        ("--storage-classes=GLACIER=cold", "GLACIER: There is no code 'cold'"),
        ("--storage-classes=GLACIER=msr-10", "not a full code name"),
        ("--storage-classes=GLACIER=mds-300-2", "GLACIER: "),
        ("--upload-expiry=0", "The least is 1s"),
    ],
)
def test_a_bad_setting_is_refused_by_name(flag, expected):
    line = cause(fullrank("up", "--nodes=0", flag), 2)
    assert expected in line
    assert flag.partition("=")[0] in line


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('[storage_classes]\nGLACIER = "lrc"\ntoken = "pass,w0rd"', "Move it above that table"),
        ("[storage_classes]\nGLACIER = 1", "wrong type"),
        ("[storage_clases]", r"Did you mean \[storage_classes\]"),
        ('[node.storage_classes]\nGLACIER = "lrc"', r"Move it under \[gateway\]"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(config, text, expected):
    with pytest.raises(SetupError, match=expected):
        resolve(GATEWAY, config(text))


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ({}, None),
        ({"advertise": "a.test"}, "http://a.test:9000"),
        ({"advertise": "::1", "tls_cert": "crt"}, "https://[::1]:9000"),
        ({"advertise": "https://a.test:443"}, "http://a.test:9000"),
        ({"advertise": "a.test", "s3_advertise": "b.test"}, "http://b.test:9000"),
        ({"s3_advertise": "https://s3.test/"}, "https://s3.test"),
    ],
)
def test_the_s3_url_follows_what_is_advertised(flags, expected):
    assert servers.advertised_s3_url(resolve(GATEWAY, **flags), 9000) == expected


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["--s3-advertise=0.0.0.0"], "Give --s3-advertise"),
        (["--port=9", "--s3-port=9"], "cannot share port 9"),
    ],
)
def test_settings_that_cannot_work_are_refused_before_anything_is_made(tmp_path, words, expected):
    assert expected in cause(fullrank("gateway", f"--data={tmp_path}/a", "--host=", *words))
    assert not list(tmp_path.iterdir())
