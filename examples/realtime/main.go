// Realtime is a control loop on the readings of examples/sensor. It runs pinned,
// at real-time priority and in locked memory, and prints how late it woke.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"slices"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/examples/realtime/recipe"
)

// IMU must have the same fields in every program that uses the mailbox.
type IMU struct{ Roll, Pitch float64 }

func main() {
	cpu := flag.Int("cpu", 0, "run the loop on this `CPU`")
	priority := flag.Int("priority", 40, "SCHED_FIFO priority, from 1 to 99")
	cycles := flag.Int("cycles", 500, "stop after this many readings")
	flag.Parse()
	log.SetFlags(0)
	if *cycles < 1 {
		log.Fatal("-cycles must be 1 or more")
	}

	// Open and allocate first: the loop does neither.
	ctx := context.Background()
	c, err := client.Connect(ctx)
	if err != nil {
		log.Fatal(err)
	}
	imu, err := client.OpenTypedReader[IMU](ctx, c, "imu")
	if err != nil {
		log.Fatal(err)
	}
	ages := make([]time.Duration, 0, *cycles)
	if err := recipe.Apply(*cpu, *priority, 256<<20); err != nil {
		log.Fatal(err)
	}
	imu.StartRead() // what was published during the set-up is old
	imu.FinishRead()
	fmt.Printf("running on CPU %d at priority %d\n", *cpu, *priority)

	var roll float64
	for len(ages) < *cycles {
		if err := imu.Wait(ctx); err != nil { // sleeps: never spin at this priority
			log.Fatal(err)
		}
		if m, ok := imu.StartRead(); ok {
			ages = append(ages, m.Age())
			roll += (m.Value.Roll - roll) / 10 // the control law goes here
			imu.FinishRead()
		}
	}

	slices.Sort(ages)
	fmt.Printf("%d cycles, filtered roll %+.3f, late by %v at the median and %v at worst\n",
		len(ages), roll, ages[len(ages)/2], ages[len(ages)-1])
}
