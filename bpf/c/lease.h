// Whether there is a daemon behind the programs.
#pragma once

#include "maps.h"

enum tenure {
	LAPSED, // the programs stand aside
	HELD,   // a daemon reads what is hidden
	GAP,    // it has ended and the next may come: nothing is hidden, but the rules hold
};

INLINE struct lease *find_lease(void)
{
	u64 zero = 0; // a whole slot; see SLOT_HEAD

	return bpf_map_lookup_elem(&leases, &zero);
}

INLINE bool has_owner(void)
{
	u64 zero = 0; // a whole slot; see SLOT_HEAD
	void *socket = bpf_map_lookup_elem(&owner, &zero);

	if (!socket)
		return false;
	bpf_sk_release(socket);
	return true;
}

INLINE enum tenure tenure(void)
{
	struct lease *lease = find_lease();
	u64 now = bpf_ktime_get_coarse_ns();

	if (!lease)
		return LAPSED;
	if (now < lease->grace_end && !has_owner())
		return GAP;
	if (now < lease->end)
		return HELD;
	// A daemon that hangs and then dies has left frames unread, so its rules must not come back.
	if (lease->grace_end)
		lease->grace_end = 0;
	return LAPSED;
}

// rules_hold spares the usual packet the look for the owner.
INLINE bool rules_hold(void)
{
	const struct lease *lease = find_lease();

	return (lease && bpf_ktime_get_coarse_ns() < lease->end) || tenure() == GAP;
}

INLINE void end_lease(void)
{
	struct lease *lease = find_lease();

	if (lease)
		lease->end = lease->grace_end = 0;
}
