/* A program that no preload library can enter. */
int main(void)
{
    return 3;
}
