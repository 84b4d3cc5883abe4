package nlattr

import (
	"bytes"
	"testing"

	"github.com/mdlayher/netlink"
)

// linkLike is as long as the attributes of a link.
func linkLike(tb testing.TB) Value {
	encoder := netlink.NewAttributeEncoder()
	encoder.String(1, "br0")
	encoder.Nested(2, func(nested *netlink.AttributeEncoder) error {
		nested.Uint8(1, 1)
		nested.Int32(2, -7)
		return nil
	})
	for kind := range uint16(40) {
		encoder.Uint16(3+kind, kind)
	}
	encoded, err := encoder.Encode()
	if err != nil {
		tb.Fatal(err)
	}
	return encoded
}

func TestValuesAreFoundAndWhatIsMissingReadsAsZero(t *testing.T) {
	v := linkLike(t)
	if v.Find(1).Text() != "br0" || !v.Find(2).Find(1).Bool() || v.Find(2).Find(2).Int() != -7 || v.Find(42).Uint16() != 39 {
		t.Errorf("misread %x", v)
	}
	if v.Find(99).Find(1).Bool() || v.Find(2).Find(1).Int() != 0 || v[:len(v)-3].Find(42) != nil {
		t.Error("a missing, short or cut attribute has a value")
	}
}

func FuzzWhatTheLibraryEncodesIsReadBackAndNothingPanics(f *testing.F) {
	f.Add([]byte(linkLike(f)))
	f.Add([]byte{200, 0, 0, 0, 1})
	f.Fuzz(func(t *testing.T, data []byte) {
		Value(data).Find(0xffff)
		CutMessage(data)
		data = data[:min(len(data), 1<<15)]
		encoded, err := netlink.MarshalAttributes([]netlink.Attribute{{Type: 1, Data: data}, {Type: 2 | netlink.Nested, Data: data}})
		if v := Value(encoded); err != nil || !bytes.Equal(v.Find(1), data) || !bytes.Equal(v.Find(2), data) {
			t.Errorf("misread %x: %v", encoded, err)
		}
	})
}

func BenchmarkAttributes(b *testing.B) {
	v := linkLike(b)
	b.Run("nlattr", func(b *testing.B) {
		for b.Loop() {
			v.Find(42).Uint16()
		}
	})
	b.Run("mdlayher", func(b *testing.B) {
		for b.Loop() {
			for decoder, _ := netlink.NewAttributeDecoder(v); decoder.Next(); {
				if decoder.Type() == 42 {
					decoder.Uint16()
				}
			}
		}
	})
}
