package wire

import (
	"math/bits"
	"time"
)

const (
	decisecond = time.Second / 10
	// igmpV1Response is the response time that IGMPv1 leaves unsaid (RFC 2236 section 4).
	igmpV1Response = 10 * time.Second
	// defaultHoldtime is 3.5 Hello periods (RFC 7761 section 4.11).
	defaultHoldtime = 105 * time.Second
)

// floatCode is a time code of RFC 9776 section 4.1.1 or RFC 9777 section
// 5.1.3, known by the width of its mantissa. With the top bit clear a code is
// its own value; otherwise it holds a 3-bit exponent and the mantissa.
type floatCode uint

const (
	float8  floatCode = 4
	float16 floatCode = 12
)

func (c floatCode) decode(code uint16) int {
	if code < 8<<c {
		return int(code)
	}
	mantissa, exponent := int(code)&(1<<c-1), code>>c&7
	return (mantissa | 1<<c) << (exponent + 3)
}

// largest is the value of the code with all bits set.
func (c floatCode) largest() int {
	return (2<<c - 1) << 10
}

// floor returns the highest code that stands for no more than value.
func (c floatCode) floor(value int) uint16 {
	if value < 8<<c {
		return uint16(value)
	}
	exponent := bits.Len(uint(value)) - int(c) - 4
	return uint16(8<<c | exponent<<c | value>>(exponent+3)&(1<<c-1))
}

// ceil returns the lowest code that stands for no less than value.
func (c floatCode) ceil(value int) uint16 {
	code := c.floor(value)
	if c.decode(code) < value {
		code++
	}
	return code
}

// unitsDown counts the whole units in d, up to limit. Zero has a meaning of
// its own in most fields, so a positive time is at least one unit.
func unitsDown(d, unit time.Duration, limit int) int {
	if d <= 0 {
		return 0
	}
	return int(min(max(d/unit, 1), time.Duration(limit)))
}

// secondsUp rounds d up to seconds, up to limit.
func secondsUp(d time.Duration, limit int) int {
	if d <= 0 {
		return 0
	}
	return int(min((d-1)/time.Second+1, time.Duration(limit)))
}

func seconds(n int) time.Duration {
	return time.Duration(n) * time.Second
}
