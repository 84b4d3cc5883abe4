package config

import (
	"strings"
	"testing"
)

func TestErrorsNameFileLineAndKey(t *testing.T) {
	const (
		port   = header + "[[bridge.port]]\nname = 'lan1'\n"
		static = header + "[[bridge.static]]\nports = 'lan1'\n"
		all    = "[[bridge]]\nname = '*'\n"
		uci    = "config bridge\n\toption name br0\n"
	)
	for _, tc := range []struct{ text, want string }{
		{"", "f: no bridge is configured"},
		{"\x7fELF\x02\x01\x01\x00\x00\x00", "f: not text"},
		{"\xff\xfe[\x00[", "f: not text, or UTF-16 that is cut short"},
		{"name = 'br0'", "f:1: name: unknown key here; it belongs in a bridge or port section"},
		{"[[bridges]]", `f:1: unknown table "bridges"; did you mean "bridge"?`},
		{"[[bridge]]\nquerier = 'off'", "f:1: name: missing"},
		{"[[bridge]]\nname = 'a/b'", `f:2: name: "a/b" must be an interface name`},
		{"[[bridge]]\nname = \"\\u001b[2J\"", `f:2: name: "\x1b[2J" must be an interface name`},
		{"[bridge]\nname = 'a'\n[bridge]", `f:3: table "bridge" is already on line 1`},
		{header + header, `f:4: name: bridge "br0" is already configured on line 1`},
		{"[[bridge]]\nname = 'a-name-that-is-too-long'", "must be an interface name of 1 to 15 bytes, or a glob"},
		{"[[bridge]]\nname = ['br0', 'br1']", "f:2: name: takes one value"},
		{header + "exclude = ['a', 'b c']", `f:3: exclude: "b c" must be an interface name`},
		{header + "exclude = 'br*'", `f:3: exclude: leaves out "br0", the only bridge of this entry`},
		{"exclude = 'br1'\n" + header, "f:1: exclude: unknown key here; it belongs in a bridge section"},
		{strings.Repeat(all, maxGlobs+1), "f:202: name: more than 100 bridge entries have a glob"},
		{all + "query_interval = 20\n" + header + "query_response_interval = 30", "f:6: query_response_interval: query_response_interval (30s) must be less"},
		{header + "mrd.advertise = 'x'\n" + all + "mrd.advertise = 'off'", "f:3: advertise"},
		{all + "vlan = [{id = 1}]\n" + header + "vlan = [{id = 1},\n{id = 1}]", "f:7: id: VLAN 1 is already configured"},
		{all + "[bridge.mrd]\n" + header + "[bridge.mrd]\n[bridge.mrd]", "f:7: mrd: already given on line 6"},
		{header + "name = 'br1'", "f:3: name: already set on line 2"},
		{header + "\r\n\r\nqueirer = 'off'", `f:5: unknown key "queirer" in a bridge section; did you mean "querier"?`},
		{header + "robustness = 2", `f:3: unknown key "robustness" in a bridge section; did you mean "robustness_variable"?`},
		{header + "last_listener_query_count = 2", `did you mean "last_member_query_count"?`},
		{header + "fast_leave = true", "f:3: fast_leave: unknown key here; it belongs in a port section"},
		{header + "[[port]]", `f:3: misplaced table "port"; its full name is bridge.port`},
		{header + "[[bridge.ports]]", `f:3: unknown table "ports"; did you mean "port"?`},
		{header + "[bridge.mrd]\n[bridge.mrd]", "f:4: mrd: already given on line 3"},
		{header + "vlan = 10", "f:3: vlan: is a section"},
		{header + "querier.mode = 'off'", "f:3: querier: takes a value, not a table"},
		{header + "querier = off\n", "f:3: querier: not valid TOML"},
		{header + "query_interval = 20s\n", "go in straight quotes"},
		{header + "flood = [\n'ff02::1',\n", "not valid TOML"},
		{header + "flood = " + strings.Repeat("[", MaxSize/2), "f:3: flood: not valid TOML"},
		{header + "flood = [['ff02::1']]", `f:3: "flood" holds a list in a list`},
		{header + "querier = 'on'", `f:3: querier: "on" must be one of auto, always, off`},
		{header + "querier = []", "f:3: querier: takes one value, not a list"},
		{header + "flood = [\n'ff02::/120',\n'10.0.0.0/8',\n]", `f:5: flood: "10.0.0.0/8" must be a multicast address or prefix`},
		{header + "querier_ipv4 = '239.1.1.1'", "f:3: querier_ipv4"},
		{header + "querier_ipv6 = '2001:db8::1'", "must be a link-local IPv6 address"},
		{header + "mld_version = 3", `f:3: mld_version: "3" must be a whole number from 1 to 2, or "auto"`},
		{header + "port = [{name = 'a', allow = []}]", `f:3: allow: cannot be empty: write "all" for no limit, or refuse groups with deny`},
		{header + "port = [{name = 'a', vlan = 'none'}]", "f:3: vlan: cannot be empty"},
		{header + "static = [{group = '239.1.1.1', ports = 'a', sources = []}]", "f:3: sources: cannot be empty"},
		{header + "max_groups = 0", "f:3: max_groups"},
		{header + "max_groups = 99999999999999999999", "f:3: max_groups"},
		{header + "robustness_variable = 0", `f:3: robustness_variable: "0" must be a whole number from 1 to 7`},
		{header + "query_interval = 31745", "must be a duration from 1s to 31744s"},
		{header + "query_interval = nan", "f:3: query_interval"},
		{header + "query_interval = 20.5", "must be a whole number of seconds"},
		{header + "query_interval = 10", "f:3: query_interval: query_response_interval (10s) must be less than query_interval (10s)"},
		{header + "igmp_version = 2\nquery_response_interval = 26", "f:3: igmp_version: IGMPv2 carries"},
		{header + "mld_version = 1\nlast_member_query_interval = 66", "f:3: mld_version: MLDv1 carries"},
		{header + "mrd.advertisement_interval = 3", "must be a duration from 4s to 180s"},
		{header + "mrd.advertisement_interval = '181s'", "f:3: advertisement_interval"},
		{header + "mrd.advertisement_jitter = 21", "f:3: advertisement_jitter: advertisement_jitter (21s) must not exceed"},
		{header + "mrd.local_networks = '239.0.0.0/8'", "must be a unicast network"},
		{header + "[[bridge.vlan]]\nquerier = 'off'", "f:3: id: missing"},
		{header + "[[bridge.vlan]]\nid = 4095", "f:4: id"},
		{header + "[[bridge.vlan]]\nid = 1\nquery_interval = 5", "f:5: query_interval"},
		{header + "vlan = [{id = 1},\n{id = 1}]", "f:4: id: VLAN 1 is already configured"},
		{header + "[[bridge.port]]\nsticky = true", "f:3: name: missing"},
		{header + "[[bridge.port]]\nname = 'lan['", "must be one interface name or glob"},
		{port + "sticky = 2", `f:5: sticky: "2" must be true or false`},
		{port + "vlan = 1\nmax_message_rate = 5", "f:6: max_message_rate: holds for a whole port"},
		{static, "f:3: group: missing"},
		{static + "group = '192.0.2.1'", "must be a multicast address"},
		{static + "group = '224.0.0.251'", "f:5: group: 224.0.0.251 always goes to every port"},
		{static + "group = '239.1.1.1'\nsources = '2001:db8::1'", "f:6: sources: 2001:db8::1 is not in the address family"},
		{header + "[[bridge.static]]\ngroup = '239.1.1.1'", "f:3: ports: a static group needs at least one port"},

		{"option name br0", "f:1: an option outside a section"},
		{"config", "f:1: write config TYPE"},
		{"config brigde", `f:1: unknown section type "brigde"; the nearest is "bridge"`},
		{"config port\noption name lan1", "f:1: bridge: missing"},
		{"config bridge a\nconfig port a", `f:2: the name "a" belongs to the section on line 1`},
		{"package snoopd", "f: no bridge is configured"},
		{uci + "option enabled maybe", "f:3: enabled"},
		{uci + "optoin querier off", `f:3: unknown statement "optoin"`},
		{uci + "option queirer off", `f:3: unknown key "queirer" in a bridge section; did you mean "querier"?`},
		{uci + "option querier 'off\n\n", "f:3: the quote ' is never closed"},
		{uci + "option querier auto off", `f:3: "querier" has more than one value`},
		{uci + "option querier 'auto off'", "f:3: querier: takes one value"},
		{uci + "list flood ff02::2\nlist flood x", `f:4: flood: "x" must be`},
		{uci + "config port\noption bridge br1", "f:4: bridge: must be the name option of one bridge section"},
		{uci + "config mrd\noption vlan 0", "f:4: vlan"},
	} {
		_, err := Parse("f", []byte(tc.text))
		if err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%s\n got %v\nwant %s", quote(tc.text), err, tc.want)
		}
	}
}
