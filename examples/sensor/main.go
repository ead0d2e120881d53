// Sensor publishes a made-up IMU reading 100 times a second.
package main

import (
	"context"
	"log"
	"math"
	"time"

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
	w, err := client.OpenTypedWriter[IMU](ctx, c, "imu", client.Spec{})
	if err != nil {
		log.Fatal(err)
	}
	for now := range time.Tick(10 * time.Millisecond) {
		imu := w.StartWrite() // points into shared memory
		imu.Roll, imu.Pitch = math.Sincos(float64(now.UnixMilli()) / 1000)
		if err := w.FinishWrite(); err != nil {
			log.Fatal(err)
		}
	}
}
