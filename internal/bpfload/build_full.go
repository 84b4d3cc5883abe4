//go:build !small

package bpfload

const small = false
