package report

import (
	"cmp"
	"fmt"
	"reflect"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/ports"
)

// describeSystem leaves out the box's name.
func describeSystem(version, daemonVersion string) string {
	var u unix.Utsname
	_ = unix.Uname(&u) // it fails only for a bad pointer
	release, _ := readFile("/etc/os-release")
	_, system, _ := strings.Cut(string(release), "PRETTY_NAME=")
	system, _, _ = strings.Cut(system, "\n")
	return fmt.Sprintf("Command: %s\nDaemon:  %s\nKernel:  Linux %s %s\nSystem:  %s\n", version, cmp.Or(daemonVersion, "no answer"),
		unix.ByteSliceToString(u.Release[:]), unix.ByteSliceToString(u.Machine[:]), cmp.Or(strings.Trim(system, `"`), "unknown"))
}

// readKernel takes every bridge, since one that is not served may be the cause.
func (r *Report) readKernel() {
	var err error
	if r.bridges, err = ports.Bridges(); !r.got("the topology", err) {
		return
	}
	var topology, table strings.Builder
	for _, b := range r.bridges {
		describeBridge(&topology, b)
	}
	r.topology = topology.String()
	conn, err := mdb.Open()
	if !r.got("the kernel's tables", err) {
		return
	}
	defer conn.Close()
	for _, b := range r.bridges {
		r.got("the kernel's table of "+view.Text(b.Name), describeMulticast(&table, conn, b))
	}
	r.kernelMDB = table.String()
}

func describeBridge(out *strings.Builder, b *ports.Bridge) {
	describe(out, "bridge "+view.Text(b.Name), b)
	describeVLANs(out, "  ", b.VLANs)
	for i := range b.Interfaces {
		describe(out, "  interface", &b.Interfaces[i])
	}
	for i := range b.Ports {
		p := &b.Ports[i]
		describe(out, "  port "+view.Text(p.Name), p)
		describeVLANs(out, "    ", p.VLANs)
	}
}

// describeVLANs gives one line to a run of like VLANs.
func describeVLANs(out *strings.Builder, indent string, vlans []ports.VLAN) {
	for len(vlans) > 0 {
		first, next := vlans[0], vlans[0]
		for ; len(vlans) > 0 && vlans[0] == next; vlans = vlans[1:] {
			next.ID++
		}
		title := fmt.Sprintf("%svlan %d", indent, first.ID)
		if next.ID-first.ID > 1 {
			title += fmt.Sprintf("-%d", next.ID-1)
		}
		first.ID = 0
		describe(out, title, &first)
	}
}

func describeMulticast(out *strings.Builder, conn *mdb.Conn, b *ports.Bridge) error {
	settings, err := conn.Settings(b.Index)
	if err != nil {
		return err
	}
	describe(out, "bridge "+view.Text(b.Name), &settings)
	queriers, err := conn.Queriers(b.Index)
	for i := range queriers {
		describe(out, "  querier", &queriers[i])
	}
	routers, scanErr := conn.Scan(b.Index, func(entries []mdb.Entry) {
		for i := range entries {
			describe(out, "  entry on "+view.Text(nameOrIndex(b, entries[i].Port)), &entries[i])
		}
	})
	for i := range routers {
		describe(out, "  router port "+view.Text(nameOrIndex(b, routers[i].Port)), &routers[i])
	}
	return cmp.Or(err, scanErr)
}

// describe writes a line with the fields of a struct that are set, so that a new field needs no code here.
func describe(out *strings.Builder, title string, pointer any) {
	out.WriteString(title + ":")
	v := reflect.ValueOf(pointer).Elem()
	for i := range v.NumField() {
		field, value := v.Type().Field(i), v.Field(i)
		switch field.Name {
		case "Name", "Bridge", "Ports", "VLANs", "Interfaces": // in a title, or on lines of their own
		default:
			if !field.IsExported() || value.IsZero() && field.Name != "State" {
				continue
			}
			if out.WriteString(" " + field.Name); value.Kind() != reflect.Bool {
				fmt.Fprintf(out, "=%v", value.Interface())
			}
		}
	}
	out.WriteString("\n")
}
