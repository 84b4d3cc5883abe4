// VXLAN ports. The entries of such a device are permanent, and send a group to some remote ends
// alone. But it consults them only if skb->protocol is IP's. So whatever has to reach every end, and
// everything while no daemon keeps the entries, leaves under another protocol, with its bytes unchanged.
#pragma once

#include "flood.h"

enum { ETH_EXPERIMENTAL = 0x88b5 };

// Only the removal of a tag from the frame sets skb->protocol, to the type that follows the tag.
INLINE void skip_remote_entries(struct __sk_buff *skb)
{
	volatile u64 type = join_halves(skb->protocol, 0), other = join_halves(htons(ETH_EXPERIMENTAL), 0);
	// The two bytes that count, of a 32-bit field.
	const u32 low = htons(1) == 1 ? 2 : 0;

	if (bpf_skb_vlan_push(skb, htons(ETH_8021Q), 0))
		return;
	// The second tag moves the first into the frame, and the first pop moves it out again.
	if (!bpf_skb_vlan_push(skb, htons(ETH_8021Q), 0)) {
		bpf_skb_store_bytes(skb, ETH_LEN + 2, (const u8 *)&other + low, 2, 0);
		bpf_skb_vlan_pop(skb);
	}
	bpf_skb_vlan_pop(skb);
	bpf_skb_store_bytes(skb, ETH_LEN - 2, (const u8 *)&type + low, 2, 0);
}

INLINE bool is_for_every_end(struct __sk_buff *skb, const struct port *port)
{
	struct frame f;

	if (port->overlay != OVERLAY_PRUNED || !has_crossed_bridge(skb) || !parse(skb, &f) || f.kind != DATA || !has_group_mac(&f))
		return true;
	if (port->vlan_filtering)
		f.key.to.vlan = hinted_vlan(skb) ?: port->pvid;
	forget(&f);
	return wants_flooding(skb, &f, port) || tenure() != HELD;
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
		skip_remote_entries(skb);
}
