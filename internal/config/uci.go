package config

import (
	"slices"
	"strings"

	"github.com/snoopd/snoopd/internal/spelling"
)

var uciKinds = []string{"bridge", "vlan", "mrd", "port", "static", "ssm_map"}

func readUCI(text string) (*section, error) {
	statements, err := scanUCI(text)
	if err != nil {
		return nil, err
	}
	r := uciReader{named: map[string]*section{}}
	for _, st := range statements {
		if err := r.statement(st); err != nil {
			return nil, err
		}
	}
	return nestUCI(r.flat.children)
}

// uciReader collects sections in the order of the file.
type uciReader struct {
	flat    section
	named   map[string]*section
	current *section
}

func (r *uciReader) statement(st statement) error {
	switch keyword, args := fold(st.words[0]), st.words[1:]; keyword {
	case "package":
		return nil
	case "config":
		return r.open(args, st.line)
	case "option", "list":
		return r.set(args, st.line, keyword == "list")
	default:
		return errorAt(st.line, "", "unknown statement %s; a line begins with config, option or list", quote(keyword))
	}
}

// open begins a section. As in UCI, a name that was used before continues that section.
func (r *uciReader) open(args []string, line int) error {
	if len(args) < 1 || len(args) > 2 {
		return errorAt(line, "", "write config TYPE or config TYPE NAME, such as: config bridge")
	}
	kind, name := fold(args[0]), strings.Join(args[1:], "")
	if !slices.Contains(uciKinds, kind) {
		return errorAt(line, "", "unknown section type %s; the nearest is %q", quote(kind), spelling.Nearest(kind, uciKinds))
	}
	if r.current = r.named[name]; r.current == nil {
		r.current = r.flat.add(kind, line)
	} else if r.current.kind != kind {
		return errorAt(line, "", "the name %s belongs to the section on line %d", quote(name), r.current.line)
	}
	if name != "" {
		r.named[name] = r.current
	}
	return nil
}

// maxUCIOptions keeps the search for an earlier option short. No section has that many keys.
const maxUCIOptions = 100

// set follows UCI: option replaces, list appends, and an empty option unsets.
// Values are also split at spaces, as OpenWrt's own packages do with lists.
func (r *uciReader) set(args []string, line int, appends bool) error {
	switch {
	case r.current == nil:
		return errorAt(line, "", "an option outside a section; begin with: config bridge")
	case len(args) == 0:
		return errorAt(line, "", "write option KEY VALUE or list KEY VALUE")
	case len(args) > 2:
		return errorAt(line, "", "%s has more than one value; put them in one pair of quotes", quote(args[0]))
	case len(r.current.options) >= maxUCIOptions:
		return errorAt(line, "", "more than %d options in one section", maxUCIOptions)
	}
	key := fold(args[0])
	if !appends {
		r.current.take(key)
	}
	for word := range strings.FieldsSeq(strings.Join(args[1:], "")) {
		if r.current.option(key) == nil {
			r.current.options = append(r.current.options, option{key: key, line: line})
		}
		o := r.current.option(key)
		o.items = append(o.items, item{word, line})
		o.list = len(o.items) > 1
	}
	return nil
}

// take removes an option and returns it, or nil.
func (s *section) take(key string) *option {
	o := s.option(key)
	if o == nil {
		return nil
	}
	taken := *o
	s.options = slices.DeleteFunc(s.options, func(o option) bool { return o.key == key })
	return &taken
}

// nestUCI puts each section under the bridge that it names, or else under the
// one above it, and leaves out those that are not enabled.
func nestUCI(sections []*section) (*section, error) {
	root := &section{}
	bridges := map[string]*section{}
	disabled := map[*section]bool{}
	for _, s := range sections {
		enabled := true
		if o := s.take("enabled"); o != nil {
			if err := one(&enabled, boolean)(o); err != nil {
				return nil, err
			}
		}
		disabled[s] = !enabled
		if s.kind != "bridge" {
			continue
		}
		if o := s.option("name"); o != nil && (enabled || bridges[o.items[0].text] == nil) {
			bridges[o.items[0].text] = s
		}
		if enabled {
			root.children = append(root.children, s)
		} else {
			root.disabled++
		}
	}

	var above *section
	for _, s := range sections {
		if s.kind == "bridge" {
			above = s
		}
		if s.kind == "bridge" || disabled[s] {
			continue
		}
		parent := above
		if o := s.take("bridge"); o != nil {
			if parent = bridges[o.items[0].text]; parent == nil || o.list {
				return nil, errorAt(o.line, o.key, "must be the name option of one bridge section")
			}
		}
		if parent == nil {
			return nil, errorAt(s.line, "bridge", "missing; name one, or put this section below its bridge")
		}
		parent.children = append(parent.children, s)
	}
	for _, bridge := range root.children {
		if err := nestMRD(bridge); err != nil {
			return nil, err
		}
	}
	return root, nil
}

// nestMRD moves each mrd section that names a VLAN under that VLAN.
func nestMRD(bridge *section) error {
	vlans := map[uint16]*section{}
	for _, s := range bridge.all("vlan") {
		var id uint16
		if o := s.option("id"); o != nil && one(&id, vlanID)(o) == nil {
			vlans[id] = s
		}
	}
	moved := map[*section]bool{}
	for _, s := range bridge.all("mrd") {
		o := s.take("vlan")
		if o == nil {
			continue
		}
		var id uint16
		if err := one(&id, vlanID)(o); err != nil {
			return err
		}
		if vlans[id] == nil {
			o.key = "id"
			vlans[id] = bridge.add("vlan", s.line)
			vlans[id].options = []option{*o}
		}
		vlans[id].children = append(vlans[id].children, s)
		moved[s] = true
	}
	bridge.children = slices.DeleteFunc(bridge.children, func(s *section) bool { return moved[s] })
	return nil
}
