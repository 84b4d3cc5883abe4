package snoop

import (
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"unsafe"
)

// scramble sets every field, so that one which packing does not know of is noticed.
func scramble(random *rand.Rand, v reflect.Value) {
	v = reflect.NewAt(v.Type(), unsafe.Pointer(v.UnsafeAddr())).Elem()
	number := random.Uint64() >> random.IntN(65)
	switch kind := v.Kind(); {
	case v.Type() == reflect.TypeFor[netip.Addr]():
		var bytes [16]byte
		scramble(random, reflect.ValueOf(&bytes).Elem())
		address, _ := netip.AddrFromSlice(bytes[:4<<(2*random.IntN(2))])
		v.Set(reflect.ValueOf(address))
	case kind == reflect.Struct:
		for _, field := range v.Fields() {
			scramble(random, field)
		}
	case kind == reflect.Slice, kind == reflect.Array:
		if n := random.IntN(3); kind == reflect.Slice && n > 0 {
			v.Set(reflect.MakeSlice(v.Type(), n, n))
		}
		for i := range v.Len() {
			scramble(random, v.Index(i))
		}
	case kind == reflect.Bool:
		v.SetBool(number&1 != 0)
	case v.CanInt():
		v.SetInt(int64(number))
	case v.CanUint():
		v.SetUint(number)
	}
}

func TestPackingKeepsEveryField(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for i := range 2000 {
		var want membership
		scramble(random, reflect.ValueOf(&want).Elem())
		want.cell, want.held, want.listenersSources, want.detail = cell{}, false, nil, int32(i%(maxPackedDetail+1))
		if i%2 == 0 {
			want.rare = rareTimers{}
		}
		var to packer
		to.membership(&want)
		from, got := unpacker{bytes: slices.Clone(to.bytes)}, membership{group: want.group}
		from.membership(&got)
		if got.listenersSources = nil; !reflect.DeepEqual(got, want) || len(from.bytes) > 0 {
			t.Fatalf("packed %+v, and unpacked %+v with %d bytes left", want, got, len(from.bytes))
		}
	}
}
