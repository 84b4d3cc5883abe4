package config

import "testing"

func TestUCIWordsAreQuotedAsInAShell(t *testing.T) {
	for text, want := range map[string][][]string{
		`a 'b c' "d e"`:          {{"a", "b c", "d e"}},
		`a'b'"c"`:                {{"abc"}},
		`'it'\''s' "\"" '\' ''`:  {{"it's", `"`, `\`, ""}},
		"a '#' # it's\nb#c":      {{"a", "#"}, {"b"}},
		"a; b ';'":               {{"a"}, {"b", ";"}},
		"a \\\n b\\\nc 'd\ne'\\": {{"a", "bc", "d\ne"}},
	} {
		statements, err := scanUCI(text)
		if err != nil {
			t.Fatalf("%q: %v", text, err)
		}
		var got [][]string
		for _, st := range statements {
			got = append(got, st.words)
		}
		same(t, want, got)
	}
}

func TestUCIMeansWhatTOMLDoes(t *testing.T) {
	const bridge = "config bridge lan\noption name br0\n"
	for name, tc := range map[string]struct{ uci, toml string }{
		"a later option wins":     {bridge + "option querier off; option querier always", "querier = 'always'"},
		"an empty option unsets":  {bridge + "option querier off; option querier ''", ""},
		"list adds to an option":  {bridge + "option flood ff02::2; list flood ff02::3", "flood = ['ff02::2', 'ff02::3']"},
		"a name continues":        {bridge + "config mrd; config bridge lan; option querier off", "querier = 'off'"},
		"mrd makes its VLAN":      {bridge + "config mrd; option vlan 7; option advertise off", "vlan = [{id = 7, mrd.advertise = 'off'}]"},
		"a port above its bridge": {"config port; option bridge br0; option name a\n" + bridge, "port = [{name = 'a'}]"},
		"a disabled section":      {bridge + "config port; option name a; option enabled off", ""},
		"a disabled bridge":       {bridge + "config bridge; option name br1; option enabled no; config port; option name a", ""},
		"timers that are off":     {bridge + "option rejoin_interval none; option leave_delay 0", "rejoin_interval = 'none'\nleave_delay = 0"},
		"a VLAN's own timers":     {bridge + "config vlan; option id 7; option rejoin_interval 1m; option leave_delay 2", "vlan = [{id = 7, rejoin_interval = 60, leave_delay = '2s'}]"},
		"false":                   {bridge + "option ignore_igmpv1 disabled; option require_router_alert 0", ""},
	} {
		t.Run(name, func(t *testing.T) { same(t, mustParse(t, header+tc.toml), mustParse(t, tc.uci)) })
	}
}

func TestEveryBridgeMayBeDisabled(t *testing.T) {
	if bridges := mustParse(t, "config bridge\noption name br-lan\noption enabled 0").Bridges; len(bridges) > 0 {
		t.Errorf("got %+v", bridges)
	}
}
