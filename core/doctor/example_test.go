package doctor_test

import (
	"context"
	"fmt"
	"log"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/core/doctor"
)

func ExampleExamine() {
	member, err := core.Open(core.Config{Group: "orders", Name: "a", Unicast: true})
	if err != nil {
		log.Fatal(err)
	}
	defer member.Close()

	cfg := core.Config{Group: "orders", Unicast: true, Peers: []string{member.Self().Addr.String()}}
	report, err := doctor.Examine(context.Background(), cfg, doctor.Options{Duration: doctor.MinDuration})
	if err != nil {
		log.Fatal(err)
	}
	for _, p := range report.Processes {
		fmt.Println(p.Role, "takes datagrams of", p.Datagram)
	}
	for _, f := range report.Findings {
		log.Println(f.Cause, f.Fix)
	}
	// Output: member takes datagrams of 1472
}
