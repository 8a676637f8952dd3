//go:build corosync

// Corosync is a member that runs the Corosync daemon and speaks to it through libcpg.
// The driver builds it when a row needs it.
package main

/*
#cgo LDFLAGS: -lcpg
#include <corosync/cpg.h>

extern void delivered(void *message, size_t size);

static inline void on_message(cpg_handle_t handle, const struct cpg_name *group, uint32_t node, uint32_t pid, void *message, size_t size) {
	delivered(message, size);
}

static inline cs_error_t connect_and_join(cpg_handle_t *handle, struct cpg_name *group) {
	cpg_callbacks_t callbacks = {.cpg_deliver_fn = on_message};
	cs_error_t err = cpg_initialize(handle, &callbacks);
	if (err == CS_OK && (err = cpg_join(*handle, group)) != CS_OK) {
		cpg_finalize(*handle);
	}
	return err;
}

static inline int count_members(cpg_handle_t handle, struct cpg_name *group) {
	struct cpg_address members[CPG_MEMBERS_MAX];
	int count = CPG_MEMBERS_MAX;
	return cpg_membership_get(handle, group, members, &count) == CS_OK ? count : 0;
}

static inline cs_error_t send_agreed(cpg_handle_t handle, void *message, size_t size) {
	struct iovec part = {message, size};
	return cpg_mcast_joined(handle, CPG_TYPE_AGREED, &part, 1);
}
*/
import "C"

import (
	"context"
	"fmt"
	"time"
	"unsafe"

	"github.com/rmp/rmp/bench/internal/member"
)

// deliver is global because a C callback carries no closure.
var deliver member.Deliver

func main() { member.Main(map[string]member.Open{"corosync": open}) }

//export delivered
func delivered(message unsafe.Pointer, size C.size_t) {
	deliver(unsafe.Slice((*byte)(message), size))
}

func open(_ context.Context, spec member.Spec, d member.Deliver) (member.Node, error) {
	deliver = d
	if err := startDaemon(spec); err != nil {
		return member.Node{}, err
	}
	group := &C.struct_cpg_name{length: 1, value: [C.CPG_MAX_NAME_LENGTH]C.char{'b'}}
	handle, err := member.Retry(func() (handle C.cpg_handle_t, err error) {
		err = check(C.connect_and_join(&handle, group))
		return handle, err
	})
	if err != nil {
		return member.Node{}, err
	}
	go func() {
		member.Fail(fmt.Errorf("dispatch ended with %d", C.cpg_dispatch(handle, C.CS_DISPATCH_BLOCKING)))
	}()
	_, err = member.Retry(func() (n int, err error) {
		if n = int(C.count_members(handle, group)); n < spec.Members {
			err = fmt.Errorf("only %d members joined", n)
		}
		return n, err
	})
	return member.Node{Receives: true, Send: func(message []byte) error {
		for {
			result := C.send_agreed(handle, unsafe.Pointer(&message[0]), C.size_t(len(message)))
			if result != C.CS_ERR_TRY_AGAIN {
				return check(result)
			}
			time.Sleep(time.Millisecond) // spinning would take a core from the daemons
		}
	}}, err
}

func check(result C.cs_error_t) error {
	if result != C.CS_OK {
		return fmt.Errorf("libcpg gave error %d", result)
	}
	return nil
}
