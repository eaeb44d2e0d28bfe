// Usage: rueidis-reader ADDRESS KEY FIELD
// Reads a field through the client's cache, and prints each change of its value or source, until the fourth.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/redis/rueidis"
)

func main() {
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: os.Args[1:2]})
	if err != nil {
		log.Fatal(err)
	}
	for last, changes := "", 0; changes < 4; time.Sleep(10 * time.Millisecond) {
		reply := client.DoCache(context.Background(), client.B().Hget().Key(os.Args[2]).Field(os.Args[3]).Cache(), time.Hour)
		value, err := reply.ToString()
		if err != nil {
			log.Fatal(err)
		}
		if line := value + map[bool]string{true: " cached", false: " read"}[reply.IsCacheHit()]; line != last {
			fmt.Println(line)
			last, changes = line, changes+1
		}
	}
}
