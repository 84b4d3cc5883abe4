package config

import (
	"bytes"
	"encoding/binary"
	"strings"
	"unicode/utf16"
)

// Editors and web pages bring in other line ends and spaces, DOS a final Ctrl-Z,
// and joining two files a byte-order mark in the middle.
var plainText = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\u00a0", " ", "\ufeff", "", "\x1a", "")

// decodeText returns a file as UTF-8 with Unix line ends. Bytes of a legacy code
// page become U+FFFD, which a comment may hold and no value does.
func decodeText(data []byte) (string, error) {
	if len(data) > MaxSize {
		return "", errorAt(0, "", "larger than the limit of %d MiB for a configuration", MaxSize>>20)
	}
	text := string(data)
	if order := utf16Order(data); order != nil {
		units := make([]uint16, len(data)/2)
		for i := range units {
			units[i] = order.Uint16(data[2*i:])
		}
		if len(data)%2 != 0 {
			return "", errorAt(0, "", "not text, or UTF-16 that is cut short; save it as UTF-8")
		}
		text = string(utf16.Decode(units))
	}
	if strings.ContainsRune(text, 0) {
		return "", errorAt(0, "", "not text in UTF-8 or UTF-16; save it as UTF-8")
	}
	return plainText.Replace(strings.ToValidUTF8(text, "\ufffd")), nil
}

// utf16Order goes by the byte-order mark or, without one, by the first
// character, which is ASCII in both syntaxes. It returns nil for other encodings.
func utf16Order(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
		return nil
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}), data[1] == 0:
		return binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}), data[0] == 0:
		return binary.BigEndian
	}
	return nil
}
