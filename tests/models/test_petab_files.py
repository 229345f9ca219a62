"""A PEtab problem's files: its YAML, a zip archive of it, and the limits on both."""

import base64
import io
import stat
import sys
import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

import steinray as sr
from models.petab_problems import write, zipped
from steinray._jobs.petab_spec import PetabSpec
from steinray._models.petab import files
from steinray_cli._main import main


def spec(content, **more):
    return PetabSpec(kind="petab", data_base64=base64.b64encode(content).decode(), **more)


@pytest.mark.parametrize("version", [1, 2])
def test_an_archive_is_the_same_problem_as_its_folder(tmp_path, version):
    bundle = files.from_path(write(tmp_path, version))
    clutter = {"study/solution.yaml": "llh: 1", "__MACOSX/study/._problem.yaml": "format_version"}
    for job in (spec(zipped(tmp_path, clutter, "study/")), PetabSpec.of(bundle)):
        assert job.load()._bundle == bundle


def test_a_local_problem_may_lie_in_several_folders_and_split_its_parameters(tmp_path):
    path = write(tmp_path / "study", 1, config={"parameter_file": ["parameters.tsv", "../more.tsv"]})
    (tmp_path / "more.tsv").write_text((path.parent / "parameters.tsv").read_text().replace("\nk\t", "\na0\t"))
    assert sr.from_petab(str(path)).evaluate({"k": 1, "a0": 3}).predicted == pytest.approx([2.20728], abs=1e-5)


MODEL = {"location": "model.xml", "language": "sbml"}


@pytest.mark.parametrize(
    ("version", "config", "message"),
    [
        (2, {"format_version": "3.0.0"}, "format_version '3.0.0' is not supported"),
        (2, {"format_version": None}, "has no format_version"),
        (2, {"model_files": {"a": MODEL, "b": MODEL}}, "Several models are not supported"),
        (2, {"model_files": {"a": MODEL | {"language": "pysb"}}}, "The language 'pysb' is not supported"),
        (2, {"extensions": {"sciml": {"version": "1", "required": True}}}, "extension 'sciml' is not supported"),
        (2, {"parameter_files": [["parameters.tsv"]]}, "parameter_files must be a list of file names"),
        (2, {"parameter_files": ["http://127.0.0.1:1/parameters.tsv"]}, "a URL is not supported"),
        (2, {"parameter_files": ["absent.tsv"]}, "absent.tsv"),
        (1, {"problems": [{}, {}]}, "Several problems in one file are not supported"),
        (1, {"problems": None}, "problems is missing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_yaml_file_is_named(tmp_path, version, config, message):
    path = write(tmp_path, version, config=config)
    for attempt in (lambda: sr.from_petab(path), spec(zipped(tmp_path), problem=path.name).preview):
        with pytest.raises(sr.InputError, match=message):
            attempt()


def test_an_archive_reads_nothing_outside_itself(tmp_path):
    (outside := tmp_path / "outside.tsv").write_bytes(
        (write(tmp_path / "study", 2).parent / "parameters.tsv").read_bytes()
    )
    for name in (str(outside), "../outside.tsv", "a/../../outside.tsv", "..\\outside.tsv"):
        folder = write(tmp_path / "study", 2, config={"parameter_files": [name]}).parent
        with pytest.raises(sr.InputError, match="lies outside the archive"):
            spec(zipped(folder)).load()


def link():
    entry = zipfile.ZipInfo("link.tsv")
    entry.external_attr = (stat.S_IFLNK | 0o777) << 16
    return entry


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"../escaped.tsv": ""}, "lies outside the archive"),
        ({link(): "parameters.tsv"}, "'link.tsv' is a link"),
        ({f"{number}.txt": "" for number in range(files.MOST_ENTRIES)}, "more than 1,000 entries"),
        ({"large.tsv": bytes(2**20 + 1)}, "unpacks to more than 1 MiB"),
        ({"other.yaml": "format_version: 1"}, "several problems: .*other.yaml.* Name one in `problem`"),
        ({"problem.yaml": "a: 1"}, "no YAML file with a format_version"),
        ({"problem.yaml": "format_version: [1"}, "is not YAML"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_archive_is_refused_before_it_is_loaded(tmp_path, monkeypatch, more, message):
    monkeypatch.setattr(files, "MOST_UNPACKED_BYTES", 2**20)
    with pytest.raises(sr.InputError, match=message) as caught:
        spec(zipped(write(tmp_path, 2).parent, more)).preview()
    assert caught.value.errors[0][0] == "model.data_base64"


def test_a_file_that_is_named_many_times_counts_each_time(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MOST_UNPACKED_BYTES", 2**20)
    folder = write(tmp_path, 2, config={"measurement_files": ["large.tsv"] * 5}).parent
    with pytest.raises(sr.InputError, match="unpacks to more than"):
        spec(zipped(folder, {"large.tsv": bytes(2**18)})).preview()


def test_an_archive_that_is_too_large_or_oddly_compressed_is_refused():
    with pytest.raises(sr.InputError, match="larger than 32 MiB"):
        files.from_zip(bytes(files.MOST_ARCHIVE_BYTES + 1), None)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("problem.yaml", "format_version: 1")
    with pytest.raises(sr.InputError, match="another method than deflate"):
        files.from_zip(buffer.getvalue(), None)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    bundle = files.from_path(write(tmp_path_factory.mktemp("whole"), 2))
    return bundle, bundle.zipped()


@given(st.data())
def test_a_damaged_archive_is_an_input_error_or_is_unharmed(whole, data):
    bundle, content = whole[0], bytearray(whole[1])
    content[data.draw(st.integers(0, len(content) - 1))] ^= data.draw(st.integers(1, 255))
    try:
        found = files.from_zip(bytes(content), None)
    except sr.InputError:
        return
    assert found == bundle


def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "roadrunner", None)
    with pytest.raises(sr.InputError, match="its `petab` extra"):
        sr.from_petab(write(tmp_path, 2))


def test_the_command_line_checks_a_problem_and_refuses_an_invalid_one(tmp_path, capsys):
    assert main(["check", str(write(tmp_path, 2))]) == 0
    assert "parameters      1: k\n" in capsys.readouterr().out
    assert main(["run", str(write(tmp_path, 2, observable=["y|A * gain|1"]))]) == 2
    assert "problem.yaml is not a valid PEtab problem" in capsys.readouterr().err
