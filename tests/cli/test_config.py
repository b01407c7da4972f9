"""Where settings come from: flags, variables and the file."""

import json
import os
import re
from pathlib import Path

import pytest

from fullrank.errors import SetupError
from fullrank_cli.commands import servers
from fullrank_cli.daemon.node_process import node_command, settings_in
from fullrank_cli.exits import EarlyExit
from fullrank_cli.launcher import cluster as launcher
from fullrank_cli.settings import GATEWAY, NODE, resolve
from fullrank_cli.settings.commands import SETTINGS
from fullrank_cli.settings.page import page
from fullrank_node.settings import NodeSettings
from tests.cli.clusters import SECRET, answer
from tests.cli.inline import fullrank
from tests.cli.support import cause

PAGE = Path(__file__).parents[2] / "docs" / "reference/settings.md"
EXAMPLE = re.search(r"```toml\n(.*?)```", page(), re.DOTALL)[1]
PASSWORD = "pass-w0rd"
CATALOG = f"postgresql://fullrank:{PASSWORD}@127.0.0.1:1/fullrank"
TOKEN = "a-token-for-these-tests"


@pytest.fixture
def config(tmp_path):
    def write(content):
        path = tmp_path / "fullrank.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return write


@pytest.fixture
def gateway(monkeypatch):
    """Run `fullrank gateway` up to the point where it would start, and keep its settings."""

    def halt(settings):
        run.settings = settings
        raise EarlyExit(0)

    def run(*words, **env):
        monkeypatch.setattr("fullrank_gateway.server.running_gateway", halt)
        return fullrank("gateway", *words, env=env)

    return run


def test_the_reference_page_is_current():
    assert PAGE.read_text() == page(), (
        "python -m fullrank_cli.settings.page > docs/reference/settings.md"
    )


def test_the_pages_example_sets_up_both_servers(config, tmp_path):
    gateway, node = (resolve(command, config(EXAMPLE)) for command in (GATEWAY, NODE))
    assert (gateway["grace"], gateway["port"], gateway["host"]) == (1800, 8080, "0.0.0.0")
    assert (node["zone"], node["port"], node["data"]) == ("east", 8100, Path("/mnt/disk"))
    assert node["gateway"] == ["http://10.0.0.1:8080"]
    assert node["secret_file"] == gateway["secret_file"] == tmp_path / "secret"


def test_a_flag_outranks_a_variable_a_section_and_the_top_of_the_file(gateway, config):
    top = "grace = 1\nurgent_grace = 1\ngarbage_delay = 1\nscrub_interval = 1\n"
    path = config(f"{top}[gateway]\ngrace = 2\nurgent_grace = 2\ngarbage_delay = 2")
    gateway("--grace=4", FULLRANK_CONFIG=path, FULLRANK_GRACE="3", FULLRANK_URGENT_GRACE="3")
    tuning = gateway.settings.tuning
    found = (tuning.grace, tuning.urgent_grace, tuning.garbage_delay, tuning.scrub_interval)
    assert found == (4, 3, 2, 1)


def test_a_blank_variable_or_one_in_lower_case_leaves_the_files_value(gateway, config):
    gateway("--config", config("grace = 2"), FULLRANK_GRACE=" ", fullrank_grace="3")
    assert gateway.settings.tuning.grace == 2


def test_a_nodes_program_gets_the_same_settings_but_for_the_secret():
    data = Path(os.fsdecode(b"/mnt/not-utf-8-\xff"))
    settings = NodeSettings(data=data, secret=SECRET, gateways=("a",), tls_cert=data / "crt")
    argument = node_command(settings, as_json=False)[-1]
    assert SECRET not in argument
    assert settings_in(json.loads(argument), SECRET) == settings


def test_a_node_is_given_its_settings_and_a_flag_can_turn_a_switch_off(config, monkeypatch):
    monkeypatch.setattr(servers, "become", lambda command, **variables: print(command[-1]))
    path = config(f'data = "disk"\ninit = true\nmachine = "rack 1"\nsecret = "{SECRET}"')
    result = fullrank("node", "--config", path, "--no-init", env={"FULLRANK_ALLOW_FAULTS": "Yes"})
    options = json.loads(result.stdout)
    assert (options["init"], options["allow_faults"], options["machine"]) == (False, True, "rack 1")
    assert options["data"] == str(Path(path).with_name("disk"))
    assert SECRET.encode() not in result.stdout


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", " \t\n  ").replace('= "', '=  " ').replace('" \t', ' "'),
        lambda text: text.replace(" = ", "\u00a0=\u00a0").replace("\n", "\u200b\n"),
        lambda text: text.replace("secret_file", "Secret-File").replace("[node]", "[ NODE ]"),
        lambda text: text.replace("gateway = [", "gateways = ["),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(config, saved):
    for command in (GATEWAY, NODE):
        clean = resolve(command, config(EXAMPLE)).values
        assert resolve(command, config(saved(EXAMPLE))).values == clean


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('grase = "1m"', "unknown key 'grase'. Did you mean 'grace'?"),
        ('[node]\nzoen = "a"', "unknown key 'zoen'. Did you mean 'zone'?"),
        ("FULLRANK_PORT = 1", "Did you mean 'port'?"),
        ("[gatway]", "unknown section 'gatway'. Did you mean [gateway]?"),
        ('[gateway]\nzone = "a"', "Move it under [node]"),
        ("log-format = 'json'\nlog_format = 'text'", "'log_format' twice"),
        ("\ngrace = 10m", "line 2"),
        ("grace = [1]", "wrong type"),
        ("data = true", "wrong type"),
        (b"\n# \xff", "Line 2 of the settings file"),
        pytest.param("a = " + "[" * 5000, "nested too deeply", id="deep"),
        pytest.param("#" * (2 << 20), "too long", id="long"),
        ('token = "a"\ntoken_file = "b"', "Both 'token' in"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(gateway, config, content, expected):
    line = cause(gateway("--config", config(content)))
    assert expected in line
    assert "fullrank.toml" in line


@pytest.mark.parametrize("zone", ["Bu\u0308ro 1", "Büro\u00a01", " Büro  1"])
def test_zones_that_look_alike_are_one(config, zone):
    assert resolve(NODE, config(f'zone = "{zone}"'))["zone"] == "Büro 1"


def test_a_bad_value_is_named_by_its_key_and_a_missing_file_by_its_path(gateway, config):
    assert "for 'port' in" in cause(gateway("--config", config("port = 70000")), 2)
    assert "absent.toml cannot be read" in cause(gateway(FULLRANK_CONFIG="absent.toml"))


def test_a_misspelt_variable_gives_a_warning_and_a_strangers_none(gateway):
    result = gateway(FULLRANK_GRASE="1m", FULLRANK_BASE_IMAGE="debian")
    (line,) = result.stderr.decode().splitlines()
    assert "FULLRANK_GRASE" in line
    assert "Did you mean FULLRANK_GRACE?" in line


def test_credentials_and_the_catalog_are_read_from_files(gateway, tmp_path):
    (tmp_path / "token").write_text(f"\ufeff{TOKEN} \r\n")
    (tmp_path / "url").write_text(CATALOG.replace("postgresql", "Postgres") + "\r\n")
    words = [f"--token-file={tmp_path}/token", f"--catalog-file={tmp_path}/url"]
    gateway(*words, FULLRANK_TOKEN="outranked-by-the-flag")
    assert (gateway.settings.token, gateway.settings.catalog_url) == (TOKEN, CATALOG)


@pytest.mark.parametrize("command", ["gateway", "up"])
def test_a_start_says_where_a_given_token_came_from(command, config, tmp_path, monkeypatch):
    """Deleting the kept token replaces nothing while the shell still exports the old one."""

    def start(*words, **env):
        result = fullrank(command, f"--data={tmp_path}/data", *words, env=env)
        assert result.returncode == 0
        said = (result.stdout + result.stderr).decode()
        assert TOKEN not in said
        return "".join(line for line in said.splitlines() if "API token" in line)

    urls = {"url": "http://127.0.0.1:1", "s3_url": None}
    monkeypatch.setattr("fullrank_cli.daemon.serving.serve", lambda _, ready, __: ready(urls))
    monkeypatch.setattr(servers, "become", lambda *_, **__: None)
    (tmp_path / "given").write_text(TOKEN)
    assert "FULLRANK_TOKEN" in start(FULLRANK_TOKEN=TOKEN)
    assert f"{tmp_path}/given" in start(f"--token-file={tmp_path}/given")
    assert "fullrank.toml" in start("--config", config(f'token = "{TOKEN}"'))
    assert (f"{tmp_path}/data/token" in start()) if command == "gateway" else not start()


def test_no_refusal_repeats_the_databases_password(gateway, config):
    for result in (
        gateway(f"--catalog={CATALOG.replace('postgresql', 'mysql')}"),
        gateway(CATALOG),
        gateway(f"--catalog-file={CATALOG}"),
        gateway(f"--config={CATALOG}"),
        gateway(f"--grace={CATALOG}"),
        gateway("--config", config(f"catalog = {CATALOG}")),
        gateway("--catalog-file", config(f"url = {CATALOG}")),
    ):
        assert result.returncode
        assert PASSWORD not in cause(result, result.returncode)


def test_a_local_cluster_takes_no_setting_from_the_environment(tmp_path, monkeypatch):
    def spawn(command, environment, **options):
        raise SetupError(" ".join(sorted(set(variables) & environment.keys())))

    variables = ["FULLRANK_CONFIG", *(each.variable for each in SETTINGS.values())]
    for name in variables:
        monkeypatch.setenv(name, "of-a-real-cluster")
    monkeypatch.setattr(launcher, "Child", spawn)
    with pytest.raises(SetupError, match=r"^FULLRANK_SECRET FULLRANK_TOKEN$"):
        launcher.LocalCluster(tmp_path).start()


def test_token_prints_the_running_gateways_own(cluster):
    env = {"FULLRANK_DATA": str(cluster.directory), "FULLRANK_TOKEN": TOKEN}
    assert fullrank("token", env=env).stdout == f"{cluster.token}\n".encode()
    assert answer("token", "--data", cluster.gateway_directory) == {"token": cluster.token}


def test_token_finds_a_stopped_gateways_and_makes_none(tmp_path, config):
    assert "holds no token" in cause(fullrank("token", f"--data={tmp_path}"))
    assert not list(tmp_path.iterdir())
    (tmp_path / "gateway").mkdir()
    (tmp_path / "gateway" / "token").write_text(TOKEN)
    assert answer("token", f"--data={tmp_path}") == {"token": TOKEN}
    assert answer("token", "--config", config('token_file = "gateway/token"')) == {"token": TOKEN}
