from stochroute.experiments.validation.study import code_digest


def test_a_change_anywhere_in_the_package_outdates_kept_drives(tmp_path):
    module = tmp_path / "any" / "depth" / "module.py"
    module.parent.mkdir(parents=True)
    digests = set()
    for text in ("x = 1", "x = 2", "x = 1"):
        module.write_text(text)
        digests.add(code_digest.__wrapped__(tmp_path))
    assert len(digests) == 2
