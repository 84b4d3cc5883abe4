package wire_test

import (
	"testing"

	"github.com/snoopd/snoopd/pkg/wire"
)

func TestNamesAreTheUsualOnes(t *testing.T) {
	for want, got := range map[string]string{
		"IPv6":        wire.IPv6.String(),
		"family(2)":   wire.Family(2).String(),
		"termination": wire.Termination.String(),
		"type(0)":     wire.Type(0).String(),
		"TO_EX":       wire.ChangeToExclude.String(),
		"record(99)":  wire.RecordType(99).String(),
		"IGMPv2":      wire.IGMPv2.Name(wire.IPv4),
		"MLDv1":       wire.IGMPv2.Name(wire.IPv6),
	} {
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestMulticastMACKeepsTheLowBits(t *testing.T) {
	for group, want := range map[string]string{
		"224.0.0.1":         "01:00:5e:00:00:01",
		"239.255.255.250":   "01:00:5e:7f:ff:fa",
		"ff02::1:ffab:cdef": "33:33:ff:ab:cd:ef",
	} {
		if got := wire.MulticastMAC(ip(group)).String(); got != want {
			t.Errorf("%s: got %s, want %s", group, got, want)
		}
	}
}
