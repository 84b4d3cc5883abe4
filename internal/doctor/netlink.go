package doctor

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/box"
	"github.com/snoopd/snoopd/internal/nlattr"
)

func ask(protocol int, kind netlink.HeaderType, flags netlink.HeaderFlags, request []byte) ([]netlink.Message, error) {
	conn, err := netlink.Dial(protocol, nil)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	return conn.Execute(netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request | flags}, Data: request})
}

func readQueryInterval(bridge int) (time.Duration, error) {
	request := make([]byte, unix.SizeofIfInfomsg)
	binary.NativeEndian.PutUint32(request[4:], uint32(bridge))
	replies, err := ask(unix.NETLINK_ROUTE, unix.RTM_GETLINK, 0, request)
	if err != nil {
		return 0, fmt.Errorf("read the query interval: %w", err)
	}
	for _, reply := range replies {
		options := nlattr.Value(reply.Data).After(unix.SizeofIfInfomsg).Find(unix.IFLA_LINKINFO).Find(unix.IFLA_INFO_DATA)
		if value := options.Find(unix.IFLA_BR_MCAST_QUERY_INTVL); len(value) == 8 {
			return time.Duration(binary.NativeEndian.Uint64(value)) * 10 * time.Millisecond, nil
		}
	}
	return 0, nil
}

// bridgeRuleTables returns the nftables tables of the bridge family that hold rules.
func bridgeRuleTables() ([]string, error) {
	if !box.HasNftables() {
		return nil, nil
	}
	header := []byte{unix.NFPROTO_BRIDGE, unix.NFNETLINK_V0, 0, 0}
	rules, err := ask(unix.NETLINK_NETFILTER, unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_GETRULE, netlink.Dump, header)
	if errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.EINVAL) {
		return nil, nil // a kernel without netfilter, or without nftables
	}
	var tables []string
	for _, rule := range rules {
		tables = append(tables, nlattr.Value(rule.Data).After(len(header)).Find(unix.NFTA_RULE_TABLE).Text())
	}
	return slices.Compact(tables), err
}
