package bpfload

import (
	"fmt"
	"reflect"

	"github.com/cilium/ebpf"
)

// assign moves maps and programs to the tagged fields of a struct, and of those that it embeds.
// The library's Assign would add 10 kB to the small build.
func assign(from *ebpf.Collection, to reflect.Value) error {
	to = reflect.Indirect(to)
	for i := range to.NumField() {
		field := to.Type().Field(i)
		switch name := field.Tag.Get("ebpf"); {
		case field.Anonymous:
			if err := assign(from, to.Field(i)); err != nil {
				return err
			}
		case from.Maps[name] != nil && field.Type == reflect.TypeFor[*ebpf.Map]():
			to.Field(i).Set(reflect.ValueOf(from.DetachMap(name)))
		case from.Programs[name] != nil && field.Type == reflect.TypeFor[*ebpf.Program]():
			to.Field(i).Set(reflect.ValueOf(from.DetachProgram(name)))
		default:
			return fmt.Errorf("field %s: no map or program %q", field.Name, name)
		}
	}
	return nil
}
