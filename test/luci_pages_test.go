package test

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	luciMarkupPort = "<b>x<i>&lt;"
	luciMarkupHost = "<img/src=x/onerror=alert(1)>"
	onlyText       = `!document.querySelector("b, i, img") && !/null|undefined/.test(document.body.innerText)`
)

// The steps share one Chromium, which is dear to start.
func TestLuCIsPagesInChromium(t *testing.T) {
	t.Parallel()
	r := newLuCIRouter(newNetwork(t, wire.IPv4))
	url := r.serve()
	b := newBrowser(t, r.Namespace)
	defer func() {
		if t.Failed() {
			t.Logf("the page says:\n%.3000s", b.evaluate("document.body.innerText"))
		}
	}()
	b.open(url + "status")
	seeLuCIsStatus(r, b)
	seeLuCIsLargeTable(r, b)
	r.daemon.kill()
	b.see("#snoopd-bridges", "snoopd is not running")
	b.awaitTrue("!" + element("#snoopd-groups") + ".checkVisibility()")

	r.commit(handwrittenSettings()...)
	b.open(url + "settings")
	b.see("#lan")
	compareLuCIsChoicesWithTheReader(t, b)
	editLuCIsSettings(r, b)
}

// searchInLuCI uses no mouse, since a refresh may move the field.
func searchInLuCI(b *browser, text string) {
	b.see("[name=search]")
	b.evaluate(element("[name=search]") + ".focus() ?? document.activeElement.select()")
	b.do("Input.insertText", params{"text": text})
	b.press("Enter")
}

func seeLuCIsStatus(r *luciRouter, b *browser) {
	tv, limited, router := r.host(luciMarkupPort), r.host("lan2"), r.querier("wan")
	r.must(os.WriteFile(r.hostsFile, fmt.Appendf(nil, "%v %s\n%v <i>news\n%v <b>gateway\n", tv.IPv4, luciMarkupHost, r.flow.Group, router.IPv4), 0o600))
	bridge := func(key, value string) uciSection {
		section := uciSection{".name": "lan", ".type": "bridge", "name": r.Name, "query_response_interval": "1s"}
		section[key] = value
		return section
	}

	r.t.Log("stopped, and with no bridge")
	r.commit(bridge("mode", "<b>"))
	b.see("#snoopd-bridges", "snoopd is not running", "snoopd refuses its settings", `"<b>" must be one of`)
	b.awaitTrue(onlyText)
	r.commit(bridge("enabled", "0"))
	r.daemon.start()
	b.see("#snoopd-bridges", "snoopd serves no bridge")

	r.t.Log("observing, flooding and pruning")
	r.Bridge.Bridge("br1").Host("guest")
	r.Bridge.Bridge("br2").Host("camera")
	r.commit(bridge("mode", "snoop"), uciSection{".name": "limit", ".type": "port", "name": "lan2", "max_groups": "1"},
		uciSection{".name": "guests", ".type": "bridge", "name": "br1", "querier": "off"},
		uciSection{".name": "trial", ".type": "bridge", "name": "br2", "mode": "observe"})
	r.daemon.run("reload")
	listener := tv.Join(r.flow.Group)
	b.see("#snoopd-bridges", "Bridge br0\n\nPruning", "<b>gateway ("+router.IPv4.String()+") on wan (IGMPv3)", "Router ports\twan", luciMarkupPort,
		"Bridge br1\n\nFlooding there is no querier", "Flooded ports\tguest", "Bridge br2\n\nObserving")
	b.see("#snoopd-groups", "<i>news\t"+r.flow.Group.String()+"\tbr0\t"+luciMarkupPort+"\t1")
	b.see("#snoopd-listeners", luciMarkupHost, tv.MAC.String(), "<i>news ("+r.flow.Group.String()+")")
	for i := range uint16(2) {
		limited.Send(olderReport(r.flowTo(2 + i).Group))
	}
	b.see("#snoopd-findings", "Problem br0: lan2", "max_groups")
	r.chip.Store(&view.Chip{Ports: []string{luciMarkupPort, "lan2"}, Reason: "pruned by the chip"})
	b.see("#snoopd-bridges", "Switch chip\t"+luciMarkupPort+", lan2: pruned by the chip")
	b.awaitTrue(onlyText)

	r.t.Log("a hidden tab asks for nothing")
	b.hide(true)
	expectNoLuCICall(r, b, "status")
	b.hide(false)

	r.t.Log("a search, which goes on refreshing")
	searchInLuCI(b, "<IMG")
	b.see("#snoopd-groups", "Nothing matches")
	b.await(element("#snoopd-listeners")+".innerText", "<i>news")
	listener.Leave()
	b.awaitTrue("!" + element("#snoopd-listeners") + `.innerText.includes("<i>news")`)
}

func seeLuCIsLargeTable(r *luciRouter, b *browser) {
	r.t.Log("a large table")
	const groups = 2100
	r.commit(r.manyStaticGroups(groups)...)
	r.daemon.run("reload")
	b.see("form", "refresh only when you search")
	searchInLuCI(b, "source")
	b.see("#snoopd-groups", "the first 500 of 21", "source (static)")
	last := r.flowTo(1000 + groups - 1).Group.String()
	searchInLuCI(b, last)
	b.see("#snoopd-groups", last)
	expectNoLuCICall(r, b, "groups")
}

// expectNoLuCICall lets the refresh that is under way end, and watches the next.
func expectNoLuCICall(r *luciRouter, b *browser, method string) {
	r.t.Helper()
	b.awaitTrue("polls > " + b.evaluate("polls"))
	before := r.callsOf(method)
	b.awaitTrue("polls > " + b.evaluate("polls + 1"))
	if more := r.callsOf(method) - before; more != 0 {
		r.t.Errorf("the page called %s %d more times", method, more)
	}
}

// handwrittenSettings has spellings, keys and sections that the form does not know, and sections that belong by position.
func handwrittenSettings() []uciSection {
	return []uciSection{
		{".name": "all", ".type": "bridge", "name": "br*", "reports": "Proxy", "querier": "off", "igmp_version": "1", "query_interval": "60"},
		{".name": "lan", ".type": "bridge", "name": "br0", "querier": "auto"},
		{".name": "wifi", ".type": "port", "name": "phy*", "fast_leave": "on", "deny": []any{"239.9.0.0/16"}, "sticky": "yes"},
		{".name": "odd", ".type": "port", "name": luciMarkupPort + "'", "fast_leave": "0", "enabled": "0"},
		{".name": "guests", ".type": "bridge", "name": "<i>guests", "exclude": "<b>"},
		{".name": "adverts", ".type": "mrd", "bridge": "br0", "advertise": "off"},
		{".name": "seven", ".type": "vlan", "id": "7"},
		{".name": "radio", ".type": "static", "bridge": "<i>guests", "group": "239.5.0.9", "ports": []any{"lan4"}, "vlan": "7"},
	}
}

func compareLuCIsChoicesWithTheReader(t *testing.T, b *browser) {
	t.Log("the form's keys and values")
	for kind, base := range map[string]string{"bridge": "", "port": "config port\noption name lan1\n", "static": "config static\noption group 239.1.1.1\nlist ports lan1\n"} {
		var fields []struct {
			Key     string
			Choices []struct{ Value, Text string }
		}
		listing := b.evaluate(`JSON.stringify([...` + element("#"+kind+" p") + `.querySelectorAll("input, select")].map((field) =>
			({key: field.name, choices: [...field.options ?? []].map(({value, text}) => ({value, text}))})))`)
		if err := json.Unmarshal([]byte(listing), &fields); err != nil || len(fields) < 4 {
			t.Fatalf("the fields of a %s are %s", kind, listing)
		}
		// read gives the settings of the bridge and of a port as text.
		read := func(key, value string) (string, error) {
			c, err := config.Parse("form", fmt.Appendf(nil, "config bridge\noption name br0\n%soption %s '%s'\n", base, key, value))
			if err != nil {
				return "", err
			}
			exported, err := json.Marshal(c.Bridges)
			return fmt.Sprintf("%s %+v", exported, c.Bridges[0].Policy("lan1", 0)), err
		}
		for _, field := range fields {
			_, refusal := read(field.Key, "/")
			if refusal == nil || !strings.Contains(refusal.Error(), field.Key+": ") || !strings.Contains(refusal.Error(), "must be") {
				t.Fatalf("the reader does not know %s in a %s: %v", field.Key, kind, refusal)
			}
			if len(field.Choices) == 0 || field.Key == "bridge" {
				continue
			}
			unset, _ := read(field.Key, "")
			var offered []string
			for _, choice := range field.Choices[1:] {
				offered = append(offered, choice.Value)
				got, err := read(field.Key, choice.Value)
				if isCalledDefault := field.Choices[0].Text == "Default: "+choice.Text; err != nil || isCalledDefault != (got == unset) {
					t.Errorf("%s = %q, beside %q: %v", field.Key, choice.Value, field.Choices[0].Text, err)
				}
			}
			if _, words, isKeyword := strings.Cut(refusal.Error(), "one of "); isKeyword && words != strings.Join(offered, ", ") {
				t.Errorf("%s takes %s, but the form offers %v", field.Key, words, offered)
			}
		}
	}
}

func editLuCIsSettings(r *luciRouter, b *browser) {
	set := func(selector, value string) {
		r.t.Helper()
		if got := b.evaluate(fmt.Sprintf("(%s.value = %q, %[1]s.value)", element(selector), value)); got != value {
			r.t.Fatalf("%s took %q as %q", selector, value, got)
		}
	}
	want := handwrittenSettings()
	press := func(button, outcome string) {
		r.t.Helper()
		b.click(button)
		b.see("#outcome", outcome)
		b.awaitTrue(onlyText)
		if diff := cmp.Diff(want, r.committed()); diff != "" {
			r.t.Fatalf("the file after %s:\n%s", button, diff)
		}
	}

	r.t.Log("a save changes nothing by itself")
	b.see("#wifi", "sticky: yes")
	b.see("#guests", "exclude: <b>")
	press(".save", "done")

	r.t.Log("what snoopd refuses is not saved")
	press("#static .add", "done")
	press(".save", "refused: Static group: group: missing")
	set("#new1 [name=group]", "<b>")
	press(".save", `refused: Static group <b>: group: "<b>" must be a multicast address`)
	press(".reset", "done")
	b.awaitTrue("!" + element("#new1"))
	set("#lan [name=name]", "<i>guests")
	press(".save", `refused: Bridge <i>guests: name: bridge "<i>guests" is already configured`)
	set("#lan [name=name]", "br0")
	press(".save", "done")

	r.t.Log("sections stay with their bridges when those swap names")
	set("#lan [name=name]", "<i>guests")
	set("#guests [name=name]", "br0")
	set("#lan [name=unregistered]", "flood")
	set("#wifi [name=fast_leave]", "")
	press("#port .add", "done")
	set("#new2 [name=name]", "lan1")
	set("#new2 [name=bridge]", "lan")
	maps.Copy(want[1], uciSection{"name": "<i>guests", "unregistered": "flood"})
	delete(want[2], "fast_leave")
	want[4]["name"], want[5]["bridge"], want[7]["bridge"] = "br0", "<i>guests", "br0"
	want = append(want, uciSection{".name": "new2", ".type": "port", "name": "lan1", "bridge": "<i>guests"})
	press(".save", "done")

	r.t.Log("a deleted bridge takes its own sections along, and no others")
	press("#guests .delete", "done")
	want = slices.Concat(want[:4], want[5:6], want[8:])
	press(".save", "done")

	r.t.Log("other spellings of enabled")
	want[0]["enabled"], want[2]["enabled"] = "Yes", "off"
	r.commit(want...)
	press(".reset", "done")
	b.awaitTrue(element("#all [name=enabled]") + ".checked && !" + element("#wifi [name=enabled]") + ".checked")
}
