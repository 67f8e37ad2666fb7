//go:build sim

// Racy prints the outcome of many races, which the seed in its argument should decide.
package main

import (
	"context"
	cryptorand "crypto/rand"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"runtime"
	"strconv"
	"sync"
	"time"

	"github.com/nilchain/nilchain/offchain/internal/sim/machine"
	"github.com/nilchain/nilchain/offchain/internal/sim/network"
)

// ballast moves the heap's addresses.
var ballast [][]byte

func main() {
	seed, _ := strconv.ParseUint(os.Args[1], 10, 64)
	for i := range os.Getpid() % 500 {
		ballast = append(ballast, make([]byte, 80+i%32))
	}
	log.Fatal(machine.Run(seed, func() {
		for i, race := range []func() []int{goroutines, selects, timers, maps, contexts, random, requests} {
			if os.Getpid()>>i&1 == 1 {
				runtime.GC()
			}
			machine.Settle(seed)
			fmt.Println(race())
		}
		machine.Exit(func() {})
	}))
}

func together(f func(i int)) (order []int) {
	var all sync.WaitGroup
	for i := range 40 {
		all.Go(func() {
			f(i)
			order = append(order, i)
		})
	}
	all.Wait()
	return order
}

func goroutines() []int {
	var mu sync.Mutex
	return together(func(int) {
		mu.Lock()
		defer mu.Unlock()
		time.Sleep(time.Second)
	})
}

func selects() (taken []int) {
	ready := make(chan int)
	close(ready)
	for range 40 {
		select {
		case <-ready:
			taken = append(taken, 0)
		case <-ready:
			taken = append(taken, 1)
		}
	}
	return taken
}

func timers() []int { return together(func(int) { time.Sleep(time.Hour) }) }

func maps() (keys []int) {
	m := map[string]int{}
	for i := range 40 {
		m[strconv.Itoa(i)] = i
	}
	for _, i := range m {
		keys = append(keys, i)
	}
	return keys
}

func contexts() []int {
	parent, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	return together(func(int) {
		child, cancel := context.WithCancel(parent)
		defer cancel()
		<-child.Done()
	})
}

func random() []int {
	var secret [2]byte
	cryptorand.Read(secret[:])
	return []int{rand.Int(), int(secret[0]), int(secret[1])}
}

func requests() []int {
	hosts := network.New()
	server, client := hosts.Add("server"), hosts.Add("client")
	server.Go(func() {
		listener, _ := net.Listen("tcp", "0.0.0.0:80")
		http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { io.WriteString(w, r.URL.Path) }))
	})
	order := make(chan []int)
	client.Go(func() {
		order <- together(func(i int) {
			response, err := http.Get(fmt.Sprintf("http://%s/%d", server.Addr, i))
			if err != nil {
				log.Fatal(err)
			}
			if body, _ := io.ReadAll(response.Body); string(body) != fmt.Sprint("/", i) {
				log.Fatalf("request %d got %q", i, body)
			}
		})
	})
	return <-order
}
