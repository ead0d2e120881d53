// Control prints each fresh IMU reading, with its age.
package main

import (
	"context"
	"fmt"
	"log"

	"github.com/mailboxd/mailboxd/client"
)

// IMU must have the same fields in every program that uses the mailbox.
type IMU struct{ Roll, Pitch float64 }

func main() {
	ctx := context.Background()
	c, err := client.Connect(ctx, client.WaitForRegistrar()) // so the order of starting is free
	if err != nil {
		log.Fatal(err)
	}
	r, err := client.OpenTypedReader[IMU](ctx, c, "imu")
	if err != nil {
		log.Fatal(err)
	}
	for m, err := range r.Messages(ctx) { // sleeps between values
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("#%d roll %+.3f pitch %+.3f, %v old\n", m.Seq, m.Value.Roll, m.Value.Pitch, m.Age())
	}
}
