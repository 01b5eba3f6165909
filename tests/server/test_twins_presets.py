REAL = """
[[rigs]]
id = "beaker"
driver = "serial"
options = { port = "loop://", chip = "multimodal" }
"""


def test_a_twins_preset_loads_on_the_real_chip_and_says_what_it_left_out(make_lab):
    ada = make_lab(REAL).person("ada")
    changes = {"potential": {"bits": 11}, "link": {"separation_mm": 30}, "source": {"kind": "sine"}}
    preset = ada.ok("POST", "/presets", {"rig": "multimodal", "name": "fine", "settings": changes})
    other = ada.ok("POST", "/presets", {"rig": "fm", "name": "radio"})
    assert [each["name"] for each in ada.ok("GET", "/presets", rig="beaker")] == ["fine"]

    ada.ok("POST", "/rigs/beaker/lease")
    ada.refused(409, "POST", "/rigs/beaker/settings/load", {"preset": other["id"]})
    loaded = ada.ok("POST", "/rigs/beaker/settings/load", {"preset": preset["id"]})
    assert loaded["settings"]["potential"] == preset["settings"]["potential"]
    assert {"source", "chemistry", "link.separation_mm"} <= set(loaded["left_out"])
    assert not [path for path in loaded["left_out"] if path.startswith(("potential", "chemical"))]
    with ada.script() as client:
        assert client.rig("beaker").load_preset("fine") == loaded["left_out"]
        assert client.rig("beaker").load_preset(None) == []
