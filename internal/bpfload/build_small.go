//go:build small

package bpfload

const small = true
