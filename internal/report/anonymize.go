package report

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"strings"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/pkg/wire"
)

// Anonymize replaces addresses and names, alike in all parts. What it cannot vouch for, it leaves out.
func (r *Report) Anonymize() {
	w := newWords()
	for _, b := range r.bridges {
		w.name("bridge", b.Name)
	}
	for _, b := range r.bridges {
		for i := range b.Ports {
			w.name("port", b.Ports[i].Name)
		}
	}
	for _, path := range r.paths {
		if strings.Trim(path, "./") != "" {
			w.name("path", path)
		}
	}
	r.replace(w)
	w.draw()
	r.replace(w)
	r.anonymized = true
}

func (r *Report) replace(w *words) {
	w.walk(reflect.ValueOf(&r.state), "")
	w.walk(reflect.ValueOf(&r.findings), "")
	r.topology, r.kernelMDB = w.text(r.topology), w.text(r.kernelMDB)

	if len(r.daemon.Configuration) > 0 {
		text, err := config.Rewrite(r.daemon.Configuration, w.setting)
		if r.daemon.Configuration = []byte(text); err != nil {
			// The error may quote the file.
			r.got("the configuration", errors.New(`it is not valid, so what is private in it is not known (see "snoopd check")`))
		}
	}

	kept := r.daemon.Frames[:0]
	for _, f := range r.daemon.Frames {
		f.Bridge, f.Port = w.name("bridge", f.Bridge), w.name("port", f.Port)
		// A frame is rebuilt only once, so that a damaged one is read as it came.
		if data := w.frame(f.Data); data != nil {
			if w.drawn != nil {
				f.Data = data
			}
			kept = append(kept, f)
		}
	}
	if lost := len(r.daemon.Frames) - len(kept); lost > 0 {
		r.gaps = append(r.gaps, fmt.Sprintf("frames that are ARP, neighbour discovery or too damaged to rebuild (%d)", lost))
	}
	r.daemon.Frames = kept
	w.walk(reflect.ValueOf(&r.gaps), "")
}

func (w *words) setting(section, key, value string) string {
	switch value = strings.TrimSpace(value); {
	case key == "name":
		return w.name(section, value)
	case key == "ports":
		return w.name("port", value)
	case key == "exclude" && value != "none":
		return w.name("bridge", value)
	}
	return w.literal(value)
}

// literal is for a value that may hold addresses but no name, so that a keyword stays even if a port shares it.
func (w *words) literal(value string) string {
	return (&words{addresses: w.addresses}).text(value)
}

// walk goes through rows by reflection, so that a field that is added to them cannot be forgotten here.
func (w *words) walk(v reflect.Value, field string) {
	switch v.Kind() {
	case reflect.Pointer:
		w.walk(v.Elem(), field)
	case reflect.Slice:
		for i := range v.Len() {
			w.walk(v.Index(i), field)
		}
	case reflect.Map:
		settings, _ := reflect.TypeAssert[map[string]string](v)
		for key, value := range settings {
			settings[key] = w.setting("bridge", key, value)
		}
		if settings == nil {
			v.SetZero()
		}
	case reflect.String:
		v.SetString(w.field(field, v.String()))
	case reflect.Struct:
		switch p := v.Addr().Interface().(type) {
		case *netip.Addr:
			*p = w.ip(*p)
		case *netip.Prefix:
			*p = w.prefix(*p)
		default:
			for i := range v.NumField() {
				if f := v.Type().Field(i); f.IsExported() {
					w.walk(v.Field(i), f.Name)
				}
			}
		}
	default:
	}
}

func (w *words) field(field, value string) string {
	switch field {
	case "Bridge":
		return w.name("bridge", value)
	case "Port":
		return w.name("port", value)
	case "Check", "Evidence", "Family", "Mode", "Router", "Severity", "State", "Status", "Version":
		return w.literal(value)
	}
	return w.text(value)
}

// frame builds a message anew, so that no address stays behind in an option or in padding.
// It returns nil if it cannot.
func (w *words) frame(data []byte) []byte {
	var m wire.Message
	damage := m.Parse(data)
	if errors.Is(damage, wire.ErrNotControl) {
		return nil
	}
	toGroup := m.DestinationMAC == wire.MulticastMAC(m.Destination)
	m.SourceMAC, m.Source, m.Destination, m.Group = w.mac(m.SourceMAC), w.ip(m.Source), w.ip(m.Destination), w.ip(m.Group)
	if toGroup {
		m.DestinationMAC = wire.MulticastMAC(m.Destination)
	} else {
		m.DestinationMAC = w.mac(m.DestinationMAC)
	}
	w.walk(reflect.ValueOf(m.Sources), "")
	w.walk(reflect.ValueOf(m.Records), "")
	rebuilt, err := m.Append(nil)
	if err != nil {
		return nil
	}
	if damage != nil {
		rebuilt[len(rebuilt)-1] ^= 1 // a bad checksum keeps it invalid
	}
	return rebuilt
}
