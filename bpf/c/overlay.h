// VXLAN ports. The entries of such a device are permanent, and send a group to some remote ends
// alone. But it consults them only if skb->protocol is IP's. So whatever has to reach every end, and
// everything while no daemon keeps the entries, leaves under another protocol, with its bytes unchanged.
#pragma once

#include "gap.h"

// is_plain_data spares the verifier a second way through the parser. It errs towards no.
INLINE bool is_plain_data(struct __sk_buff *skb)
{
	if (is_ipv4(skb))
		return skb->len >= ETH_LEN + IPV4_LEN && load_byte(skb, ETH_LEN + 16) >> 4 == 0xe && load_byte(skb, ETH_LEN + 9) != PROTO_IGMP &&
		       load_byte(skb, ETH_LEN + 9) != PROTO_PIM;
	return skb->len >= ETH_LEN + IPV6_LEN && load_byte(skb, ETH_LEN + 24) == 0xff &&
	       (load_byte(skb, ETH_LEN + 6) == PROTO_UDP || load_byte(skb, ETH_LEN + 6) == PROTO_FRAGMENT);
}

INLINE bool is_for_every_end(struct __sk_buff *skb, const struct port *port)
{
	struct frame f;

	if (port->overlay != OVERLAY_PRUNED || !has_crossed_bridge(skb) || !is_plain_data(skb) || tenure() != HELD)
		return true;
	clear_frame(&f);
	f.ip = ETH_LEN;
	f.key.to.family = !is_ipv4(skb);
	if (port->vlan_filtering)
		set_vlan(&f.key.to, hinted_vlan(skb) ?: port->pvid);
	if (!load_address(skb, ETH_LEN + (is_ipv4(skb) ? 16 : 24), f.key.to.group))
		return true;
	forget(&f);
	return wants_flooding(skb, &f, port);
}

// The device puts a tag into the frame, and so skips its entries by itself.
INLINE void leave_by_overlay(struct __sk_buff *skb)
{
	if (!(load_half(skb, 0) & MAC_GROUP_BIT) || load_half(skb, 0) == MAC_BROADCAST || skb->vlan_present)
		return;
	if (skb->protocol != htons(ETH_IPV4) && skb->protocol != htons(ETH_IPV6))
		return;

	const struct port *port = find_port(skb);

	if (port && port->overlay && is_for_every_end(skb, port))
		set_protocol(skb, ETH_EXPERIMENTAL);
}
